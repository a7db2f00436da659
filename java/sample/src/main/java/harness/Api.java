package harness;

import java.util.Map;
import java.util.TreeSet;
import org.springframework.boot.autoconfigure.EnableAutoConfiguration;
import org.springframework.security.core.Authentication;
import org.springframework.security.core.authority.AuthorityUtils;
import org.springframework.web.bind.annotation.RequestMapping;
import org.springframework.web.bind.annotation.RestController;

/** Tells any caller whom it takes them for. */
@EnableAutoConfiguration
@RestController
class Api {
  @RequestMapping("/me")
  Map<String, Object> me(Authentication caller) {
    var authorities = new TreeSet<>(AuthorityUtils.authorityListToSet(caller.getAuthorities()));
    // Spring Security 7 adds it to every token's.
    authorities.remove("FACTOR_BEARER");
    return Map.of("name", caller.getName(), "authorities", authorities);
  }
}
