package keyturn.spring;

import java.util.List;
import org.springframework.beans.DirectFieldAccessor;
import org.springframework.beans.factory.ListableBeanFactory;
import org.springframework.beans.factory.config.BeanPostProcessor;
import org.springframework.security.authentication.AuthenticationProvider;
import org.springframework.security.authentication.ProviderManager;
import org.springframework.security.oauth2.jwt.JwtDecoder;
import org.springframework.security.oauth2.server.resource.authentication.BearerTokenAuthenticationToken;
import org.springframework.security.oauth2.server.resource.authentication.JwtAuthenticationProvider;
import org.springframework.security.oauth2.server.resource.web.authentication.BearerTokenAuthenticationFilter;
import org.springframework.security.web.SecurityFilterChain;
import org.springframework.util.ClassUtils;

/**
 * Stops the start if bearer tokens could get in past the starter's decoder. Such an API would look healthy and accept
 * revoked tokens. Spring Security shows each chain's provider manager to post-processors just before the chain itself.
 */
final class BypassCheck implements BeanPostProcessor {
  private static final List<String> BOOT_CUSTOMIZERS = List.of(
      "org.springframework.boot.autoconfigure.security.oauth2.resource.servlet.JwkSetUriJwtDecoderBuilderCustomizer",
      "org.springframework.boot.security.oauth2.server.resource.autoconfigure.JwkSetUriJwtDecoderBuilderCustomizer",
      "org.springframework.boot.security.oauth2.server.resource.autoconfigure.servlet"
          + ".JwkSetUriJwtDecoderBuilderCustomizer");

  private final ListableBeanFactory beans;
  private boolean chainHasDecoder;

  BypassCheck(ListableBeanFactory beans) {
    this.beans = beans;
    for (String name : beans.getBeanNamesForType(JwtDecoder.class, true, false)) {
      if (!name.equals(KeyturnAutoConfiguration.DECODER)) {
        throw bypassedBy("The JwtDecoder bean '" + name + "'");
      }
    }
    ClassLoader loader = ClassUtils.getDefaultClassLoader();
    for (String type : BOOT_CUSTOMIZERS.stream().filter(type -> ClassUtils.isPresent(type, loader)).toList()) {
      for (String name : beans.getBeanNamesForType(ClassUtils.resolveClassName(type, loader), true, false)) {
        throw new IllegalStateException("The bean '" + name + "' customizes Spring Boot's decoder, which the Keyturn "
            + "starter replaces. Remove it, and add checks of your own as OAuth2TokenValidator<Jwt> beans");
      }
    }
  }

  @Override
  public Object postProcessAfterInitialization(Object bean, String name) {
    if (bean instanceof ProviderManager manager) {
      manager.getProviders().stream()
          .filter(provider -> provider.supports(BearerTokenAuthenticationToken.class))
          .forEach(this::check);
    } else if (bean instanceof SecurityFilterChain chain) {
      if (!chainHasDecoder && chain.getFilters().stream().anyMatch(BearerTokenAuthenticationFilter.class::isInstance)) {
        throw bypassedBy("The authentication manager of the SecurityFilterChain '" + name + "'");
      }
      chainHasDecoder = false;
    }
    return bean;
  }

  private void check(AuthenticationProvider provider) {
    if (!(provider instanceof JwtAuthenticationProvider)) {
      throw bypassedBy(provider.getClass().getName());
    }
    // The provider has no getter. Should the field be renamed, this throws, and so fails closed.
    Object decoder = new DirectFieldAccessor(provider).getPropertyValue("jwtDecoder");
    if (decoder != beans.getBean(KeyturnAutoConfiguration.DECODER)) {
      throw bypassedBy("The decoder or jwkSetUri that a SecurityFilterChain sets");
    }
    chainHasDecoder = true;
  }

  private static IllegalStateException bypassedBy(String what) {
    return new IllegalStateException(what + " would check tokens in place of the Keyturn starter, so revoked ones "
        + "could pass. Remove it, and add checks of your own as OAuth2TokenValidator<Jwt> beans. If it is for "
        + "another issuer's tokens, set " + Settings.GUARD + ".allow-other-decoders=true");
  }
}
