package keyturn.spring;

import org.springframework.boot.autoconfigure.AutoConfiguration;
import org.springframework.boot.autoconfigure.condition.ConditionalOnMissingBean;
import org.springframework.context.annotation.Bean;
import org.springframework.security.oauth2.server.resource.authentication.JwtAuthenticationConverter;

/** Keyturn's authorities and user name. It comes after Spring Boot's converter, so that Boot's settings for it win. */
@AutoConfiguration(afterName = {
  KeyturnAutoConfiguration.BOOT_3, KeyturnAutoConfiguration.BOOT_4_0, KeyturnAutoConfiguration.BOOT_4})
public final class KeyturnAuthoritiesAutoConfiguration {
  @Bean
  @ConditionalOnMissingBean
  JwtAuthenticationConverter keyturnJwtAuthenticationConverter() {
    var converter = new JwtAuthenticationConverter();
    converter.setPrincipalClaimName(Claims.NAME);
    converter.setJwtGrantedAuthoritiesConverter(Claims::authorities);
    return converter;
  }
}
