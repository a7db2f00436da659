package interop;

import java.util.ArrayList;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.context.annotation.Import;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.core.authority.AuthorityUtils;
import org.springframework.security.oauth2.jwt.Jwt;
import org.springframework.security.oauth2.server.resource.authentication.JwtAuthenticationToken;
import org.springframework.security.oauth2.server.resource.authentication.JwtGrantedAuthoritiesConverter;
import org.springframework.security.web.SecurityFilterChain;

/** The same API with the bean that the guide gives. A test keeps the two equal. */
@Configuration(proxyBeanMethods = false)
@Import(PlainApi.class)
class Api {
  @Bean
  SecurityFilterChain tokens(HttpSecurity http) throws Exception {
    return http.authorizeHttpRequests(requests -> requests.anyRequest().authenticated())
        .oauth2ResourceServer(server -> server.jwt(jwt -> jwt.jwtAuthenticationConverter(Api::caller)))
        .build();
  }

  static JwtAuthenticationToken caller(Jwt token) {
    var authorities = new ArrayList<>(new JwtGrantedAuthoritiesConverter().convert(token));
    if (token.hasClaim("authorities")) {
      authorities.addAll(AuthorityUtils.createAuthorityList(token.getClaimAsStringList("authorities")));
    }
    String name = token.getClaimAsString(token.hasClaim("user_name") ? "user_name" : "client_id");
    return new JwtAuthenticationToken(token, authorities, name);
  }
}
