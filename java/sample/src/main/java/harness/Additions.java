package harness;

import java.util.Objects;
import org.springframework.beans.factory.support.BeanDefinitionRegistryPostProcessor;
import org.springframework.beans.factory.support.RootBeanDefinition;
import org.springframework.context.annotation.Bean;
import org.springframework.core.annotation.Order;
import org.springframework.core.env.Environment;
import org.springframework.security.config.Customizer;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.oauth2.core.OAuth2TokenValidator;
import org.springframework.security.oauth2.jwt.Jwt;
import org.springframework.security.oauth2.jwt.JwtClaimValidator;
import org.springframework.security.oauth2.jwt.JwtDecoder;
import org.springframework.security.oauth2.jwt.NimbusJwtDecoder;
import org.springframework.security.oauth2.server.resource.authentication.JwtAuthenticationConverter;
import org.springframework.security.oauth2.server.resource.authentication.JwtAuthenticationProvider;
import org.springframework.security.oauth2.server.resource.authentication.JwtIssuerAuthenticationManagerResolver;
import org.springframework.security.web.SecurityFilterChain;

/** What applications add to Spring's defaults. A test names some in {@code spring.main.sources}. */
final class Additions {
  /** Never asked: no test sends a token to a decoder that has it. */
  private static final String OTHER = "https://other.invalid";

  private Additions() {
  }

  private static JwtDecoder otherDecoder() {
    return NimbusJwtDecoder.withJwkSetUri(OTHER).build();
  }

  static class OpenHealth {
    @Bean
    @Order(1)
    SecurityFilterChain health(HttpSecurity http) throws Exception {
      return http.securityMatcher("/actuator/health/**").build();
    }

    @Bean
    @Order(2)
    SecurityFilterChain me(HttpSecurity http) throws Exception {
      return http.securityMatcher("/me", "/error")
          .authorizeHttpRequests(requests -> requests.anyRequest().authenticated())
          .oauth2ResourceServer(server -> server.jwt(Customizer.withDefaults()))
          .build();
    }
  }

  static class ConverterAndValidator {
    @Bean
    JwtAuthenticationConverter converter() {
      var converter = new JwtAuthenticationConverter();
      converter.setPrincipalClaimName("client_id");
      return converter;
    }

    @Bean
    OAuth2TokenValidator<Jwt> tenant() {
      return new JwtClaimValidator<Object>("tenant", Objects::nonNull);
    }
  }

  static class DecoderBean {
    @Bean
    JwtDecoder ownDecoder() {
      return otherDecoder();
    }
  }

  /** For a type whose package depends on the version of Spring Boot. */
  static class BeanOfType {
    @Bean
    static BeanDefinitionRegistryPostProcessor register(Environment environment) {
      return beans -> beans.registerBeanDefinition("own", new RootBeanDefinition(environment.getProperty("type")));
    }
  }

  static class ChainWithJwkSetUri {
    @Bean
    SecurityFilterChain own(HttpSecurity http) throws Exception {
      return http.oauth2ResourceServer(server -> server.jwt(jwt -> jwt.jwkSetUri(OTHER))).build();
    }
  }

  static class ChainWithSecondProvider {
    @Bean
    SecurityFilterChain own(HttpSecurity http) throws Exception {
      return http.oauth2ResourceServer(server -> server.jwt(Customizer.withDefaults()))
          .authenticationProvider(new JwtAuthenticationProvider(otherDecoder()))
          .build();
    }
  }

  static class ChainWithResolver {
    @Bean
    SecurityFilterChain own(HttpSecurity http) throws Exception {
      var resolver = JwtIssuerAuthenticationManagerResolver.fromTrustedIssuers(OTHER);
      return http.oauth2ResourceServer(server -> server.authenticationManagerResolver(resolver)).build();
    }
  }
}
