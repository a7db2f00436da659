package interop;

import java.security.Principal;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.oauth2.config.annotation.web.configuration.EnableResourceServer;
import org.springframework.security.oauth2.config.annotation.web.configuration.ResourceServerConfigurerAdapter;
import org.springframework.security.oauth2.config.annotation.web.configurers.ResourceServerSecurityConfigurer;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.RestController;

/** What {@code UserInfoTokenServices} calls. Spring has no such endpoint, and apps wrote it like this. */
@RestController
@EnableResourceServer
class UserEndpoint extends ResourceServerConfigurerAdapter {
  @Override
  public void configure(ResourceServerSecurityConfigurer resources) {
    resources.resourceId(null);
  }

  @Override
  public void configure(HttpSecurity http) throws Exception {
    http.antMatcher("/user").authorizeRequests().anyRequest().authenticated();
  }

  @GetMapping("/user")
  Principal user(Principal principal) {
    return principal;
  }
}
