package interop;

import java.util.Map;
import java.util.TreeSet;
import org.springframework.security.core.authority.AuthorityUtils;
import org.springframework.security.oauth2.config.annotation.web.configuration.EnableResourceServer;
import org.springframework.security.oauth2.provider.OAuth2Authentication;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.RestController;

/** An API that says who called. Its {@code security.oauth2.resource} properties choose how it checks a token. */
@WebApp
@RestController
@EnableResourceServer
class Api {
  @GetMapping("/whoami")
  Map<String, Object> whoami(OAuth2Authentication caller) {
    return Map.of(
        "name", caller.getName(),
        "authorities", new TreeSet<>(AuthorityUtils.authorityListToSet(caller.getAuthorities())),
        "scopes", new TreeSet<>(caller.getOAuth2Request().getScope()));
  }
}
