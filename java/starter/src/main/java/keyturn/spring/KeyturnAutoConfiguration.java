package keyturn.spring;

import org.apache.commons.logging.LogFactory;
import org.springframework.beans.factory.ListableBeanFactory;
import org.springframework.beans.factory.ObjectProvider;
import org.springframework.beans.factory.config.BeanFactoryPostProcessor;
import org.springframework.boot.actuate.health.Health;
import org.springframework.boot.actuate.health.HealthIndicator;
import org.springframework.boot.autoconfigure.AutoConfiguration;
import org.springframework.boot.autoconfigure.condition.ConditionalOnClass;
import org.springframework.boot.autoconfigure.condition.ConditionalOnProperty;
import org.springframework.boot.autoconfigure.condition.ConditionalOnWebApplication;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.context.annotation.Lazy;
import org.springframework.core.env.Environment;
import org.springframework.security.oauth2.core.OAuth2TokenValidator;
import org.springframework.security.oauth2.jwt.Jwt;
import org.springframework.security.oauth2.jwt.JwtDecoder;
import org.springframework.security.oauth2.server.resource.authentication.DPoPAuthenticationProvider;

/** Puts a decoder that follows Keyturn's revocation feed in the place of Spring Boot's own. */
@AutoConfiguration(beforeName = {
  KeyturnAutoConfiguration.BOOT_3, KeyturnAutoConfiguration.BOOT_4_0, KeyturnAutoConfiguration.BOOT_4})
public final class KeyturnAutoConfiguration {
  static final String BOOT_3 =
      "org.springframework.boot.autoconfigure.security.oauth2.resource.servlet.OAuth2ResourceServerAutoConfiguration";
  static final String BOOT_4 =
      "org.springframework.boot.security.oauth2.server.resource.autoconfigure.OAuth2ResourceServerAutoConfiguration";
  /** Where the early releases of Boot 4 have it. */
  static final String BOOT_4_0 = "org.springframework.boot.security.oauth2.server.resource.autoconfigure.servlet"
      + ".OAuth2ResourceServerAutoConfiguration";
  static final String DECODER = "keyturnJwtDecoder";
  private static final String OTHER_DECODERS = Settings.GUARD + ".allow-other-decoders";

  @Bean
  Settings keyturnSettings(Environment environment) {
    Settings settings = Settings.read(environment);
    if (settings.spring().audiences().isEmpty()) {
      LogFactory.getLog(getClass())
          .warn(Settings.SPRING + ".audiences is not set, so this API also accepts tokens that are meant for others");
    }
    return settings;
  }

  @Bean(initMethod = "start")
  @Lazy(false)
  Issuer keyturnIssuer(Settings settings) {
    return new Issuer(settings);
  }

  @Bean(DECODER)
  JwtDecoder keyturnJwtDecoder(Issuer issuer, Settings settings, ObjectProvider<OAuth2TokenValidator<Jwt>> validators) {
    return new AccessTokenDecoder(issuer, settings, validators.orderedStream().toList());
  }

  @Configuration(proxyBeanMethods = false)
  @ConditionalOnWebApplication(type = ConditionalOnWebApplication.Type.SERVLET)
  static class Servlet {
    @Bean
    UnavailableFilter keyturnUnavailableFilter() {
      return new UnavailableFilter();
    }

    @Bean
    @ConditionalOnProperty(name = OTHER_DECODERS, havingValue = "false", matchIfMissing = true)
    static BypassCheck keyturnBypassCheck(ListableBeanFactory beans) {
      return new BypassCheck(beans);
    }
  }

  /** Spring Security has DPoP from 6.5 on. */
  @Configuration(proxyBeanMethods = false)
  @ConditionalOnWebApplication(type = ConditionalOnWebApplication.Type.SERVLET)
  @ConditionalOnClass(DPoPAuthenticationProvider.class)
  static class Dpop {
    @Bean
    static DpopProviders keyturnDpopProviders() {
      return new DpopProviders();
    }

    /** With other decoders, a chain may be another issuer's, or have a manager that would verify no proof. */
    @Bean
    @ConditionalOnProperty(name = OTHER_DECODERS, havingValue = "false", matchIfMissing = true)
    static DpopDefaults keyturnDpopDefaults() {
      return new DpopDefaults();
    }
  }

  @Configuration(proxyBeanMethods = false)
  @ConditionalOnWebApplication(type = ConditionalOnWebApplication.Type.REACTIVE)
  static class Reactive {
    @Bean
    static BeanFactoryPostProcessor keyturnRefusesWebFlux() {
      return beans -> {
        throw new IllegalStateException("The Keyturn starter does not support WebFlux, whose own decoder would accept "
            + "revoked tokens. Remove the starter, and check tokens by introspection or at Keyturn's gateway");
      };
    }
  }

  @Configuration(proxyBeanMethods = false)
  @ConditionalOnClass(HealthIndicator.class)
  @ConditionalOnProperty(name = "management.health.keyturn.enabled", matchIfMissing = true)
  static class Boot3Health {
    @Bean
    HealthIndicator keyturnHealthIndicator(Issuer issuer) {
      return () -> Health.status(issuer.isReady() ? "UP" : "DOWN").withDetails(issuer.status()).build();
    }
  }

  @Configuration(proxyBeanMethods = false)
  @ConditionalOnClass(org.springframework.boot.health.contributor.HealthIndicator.class)
  @ConditionalOnProperty(name = "management.health.keyturn.enabled", matchIfMissing = true)
  static class Boot4Health {
    @Bean
    org.springframework.boot.health.contributor.HealthIndicator keyturnHealthIndicator(Issuer issuer) {
      return () -> org.springframework.boot.health.contributor.Health.status(issuer.isReady() ? "UP" : "DOWN")
          .withDetails(issuer.status()).build();
    }
  }
}
