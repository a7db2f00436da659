package harness;

import java.util.List;
import java.util.Objects;
import org.springframework.beans.factory.support.BeanDefinitionRegistryPostProcessor;
import org.springframework.beans.factory.support.RootBeanDefinition;
import org.springframework.context.annotation.Bean;
import org.springframework.core.annotation.Order;
import org.springframework.core.env.Environment;
import org.springframework.security.authentication.AbstractAuthenticationToken;
import org.springframework.security.authentication.UsernamePasswordAuthenticationToken;
import org.springframework.security.config.Customizer;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.oauth2.core.OAuth2TokenValidator;
import org.springframework.security.oauth2.jwt.BadJwtException;
import org.springframework.security.oauth2.jwt.Jwt;
import org.springframework.security.oauth2.jwt.JwtClaimValidator;
import org.springframework.security.oauth2.jwt.JwtDecoder;
import org.springframework.security.oauth2.jwt.NimbusJwtDecoder;
import org.springframework.security.oauth2.server.resource.authentication.BearerTokenAuthenticationToken;
import org.springframework.security.oauth2.server.resource.authentication.JwtAuthenticationConverter;
import org.springframework.security.oauth2.server.resource.authentication.JwtAuthenticationProvider;
import org.springframework.security.oauth2.server.resource.authentication.JwtIssuerAuthenticationManagerResolver;
import org.springframework.security.oauth2.server.resource.web.HeaderBearerTokenResolver;
import org.springframework.security.web.SecurityFilterChain;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.RequestHeader;
import org.springframework.web.bind.annotation.RestController;

/** What applications add to Spring's defaults. A test names some in {@code spring.main.sources}. */
final class Additions {
  /** Never asked: no test sends a token to a decoder that has it. */
  private static final String OTHER = "https://other.invalid";

  private Additions() {
  }

  private static JwtDecoder otherDecoder() {
    return NimbusJwtDecoder.withJwkSetUri(OTHER).build();
  }

  private static AbstractAuthenticationToken callerWithoutClaims(Jwt jwt) {
    return UsernamePasswordAuthenticationToken.authenticated(jwt.getSubject(), null, List.of());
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

  /** Ways to the decoder on which Spring Security verifies no proof. */
  @RestController
  static class OtherWaysIn {
    private final JwtDecoder decoder;

    OtherWaysIn(JwtDecoder decoder) {
      this.decoder = decoder;
    }

    /** Its converter drops the claims, by which Spring's own filter would know a bound token. */
    @Bean
    @Order(0)
    SecurityFilterChain ownHeader(HttpSecurity http) throws Exception {
      return http.securityMatcher(request -> request.getHeader("X-Token") != null)
          .oauth2ResourceServer(server -> server.bearerTokenResolver(new HeaderBearerTokenResolver("X-Token"))
              .jwt(jwt -> jwt.jwtAuthenticationConverter(Additions::callerWithoutClaims)))
          .build();
    }

    @Bean
    @Order(1)
    SecurityFilterChain rest(HttpSecurity http) throws Exception {
      return http.authorizeHttpRequests(requests -> requests.requestMatchers("/admin").hasAuthority("ADMIN")
              .anyRequest().permitAll())
          .oauth2ResourceServer(server -> server.jwt(Customizer.withDefaults()))
          .build();
    }

    /** As an interceptor of STOMP messages does. */
    @GetMapping("/decode")
    String decode(@RequestHeader("X-Decode") String token) {
      try {
        return decoder.decode(token).getSubject();
      } catch (BadJwtException error) {
        return error.getMessage();
      }
    }
  }

  /** It takes the token out of a DPoP request too, and never looks at the proof. */
  static class ChainWithOwnManager {
    @Bean
    SecurityFilterChain own(HttpSecurity http, JwtDecoder decoder) throws Exception {
      var provider = new JwtAuthenticationProvider(decoder);
      return http.authorizeHttpRequests(requests -> requests.anyRequest().authenticated())
          .authenticationManager(request ->
              provider.authenticate(new BearerTokenAuthenticationToken((String) request.getCredentials())))
          .oauth2ResourceServer(server -> server.jwt(Customizer.withDefaults()))
          .build();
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

  static class ChainWithOpaqueTokens {
    @Bean
    SecurityFilterChain own(HttpSecurity http) throws Exception {
      return http.oauth2ResourceServer(server -> server.opaqueToken(
          opaque -> opaque.introspectionUri(OTHER).introspectionClientCredentials("api", "secret"))).build();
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
