package interop;

import java.util.Map;
import java.util.TreeSet;
import org.springframework.boot.autoconfigure.EnableAutoConfiguration;
import org.springframework.security.core.Authentication;
import org.springframework.security.core.authority.AuthorityUtils;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.RestController;

/** An API that says who called, with no security code of its own. */
@RestController
@EnableAutoConfiguration
class PlainApi {
  @GetMapping("/whoami")
  Map<String, Object> whoami(Authentication caller) {
    return Map.of(
        "name", caller.getName(),
        "authorities", new TreeSet<>(AuthorityUtils.authorityListToSet(caller.getAuthorities())));
  }
}
