package example;

import java.util.Map;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.security.access.prepost.PreAuthorize;
import org.springframework.security.config.annotation.method.configuration.EnableMethodSecurity;
import org.springframework.security.core.Authentication;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.RestController;

@SpringBootApplication
@EnableMethodSecurity
@RestController
public class OrdersApi {
  @GetMapping("/orders")
  @PreAuthorize("hasAuthority('SCOPE_read') and hasAuthority('STANDARD_USER')")
  public Map<String, String> orders(Authentication caller) {
    return Map.of("owner", caller.getName());
  }

  public static void main(String[] args) {
    SpringApplication.run(OrdersApi.class, args);
  }
}
