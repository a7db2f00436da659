package interop;

import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.context.annotation.Import;
import org.springframework.security.config.Customizer;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.web.SecurityFilterChain;

/** The same API with Spring Security's DPoP turned on, as in java/README.md. A test keeps the two equal. */
@Configuration(proxyBeanMethods = false)
@Import(PlainApi.class)
class DpopApi {
  @Bean
  SecurityFilterChain tokens(HttpSecurity http) throws Exception {
    return http.authorizeHttpRequests(requests -> requests.anyRequest().authenticated())
        .oauth2ResourceServer(server -> server.jwt(Customizer.withDefaults()).dPoP(Customizer.withDefaults()))
        .csrf(csrf -> csrf.disable()) // No cookie signs anyone in here.
        .build();
  }
}
