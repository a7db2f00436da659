package keyturn.spring;

import jakarta.servlet.http.HttpServletRequest;
import java.lang.reflect.Method;
import org.springframework.beans.factory.BeanInitializationException;
import org.springframework.beans.factory.config.BeanPostProcessor;
import org.springframework.http.HttpHeaders;
import org.springframework.security.config.Customizer;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.config.annotation.web.configurers.AbstractHttpConfigurer;
import org.springframework.security.config.annotation.web.configurers.CsrfConfigurer;
import org.springframework.security.config.annotation.web.configurers.oauth2.server.resource.OAuth2ResourceServerConfigurer;
import org.springframework.util.ReflectionUtils;
import org.springframework.util.StringUtils;

/** Makes each filter chain that takes bearer tokens take DPoP requests on the same terms. */
final class DpopDefaults implements BeanPostProcessor {
  /** From Spring Security 7.1 on, DPoP is off until this is called. Before, it is always on, and this is null. */
  private static final Method ENABLE_DPOP =
      ReflectionUtils.findMethod(OAuth2ResourceServerConfigurer.class, "dPoP", Customizer.class);

  @Override
  public Object postProcessAfterInitialization(Object bean, String name) {
    if (bean instanceof HttpSecurity http) {
      try {
        http.with(new Configurer(), Customizer.withDefaults());
      } catch (Exception error) {
        throw new BeanInitializationException("The Keyturn starter could not set up DPoP", error);
      }
    }
    return bean;
  }

  private static boolean isDpopRequest(HttpServletRequest request) {
    return StringUtils.startsWithIgnoreCase(request.getHeader(HttpHeaders.AUTHORIZATION), "DPoP ");
  }

  /** Runs when the chain is built, after the application has said what it wants. */
  private static final class Configurer extends AbstractHttpConfigurer<Configurer, HttpSecurity> {
    @Override
    @SuppressWarnings("unchecked")
    public void init(HttpSecurity http) {
      OAuth2ResourceServerConfigurer<HttpSecurity> server = http.getConfigurer(OAuth2ResourceServerConfigurer.class);
      if (server == null) {
        return;
      }
      if (ENABLE_DPOP != null) {
        ReflectionUtils.invokeMethod(ENABLE_DPOP, server, Customizer.withDefaults());
      }
      // Spring exempts only bearer tokens, though a browser adds neither header by itself.
      CsrfConfigurer<HttpSecurity> csrf = http.getConfigurer(CsrfConfigurer.class);
      if (csrf != null) {
        csrf.ignoringRequestMatchers(DpopDefaults::isDpopRequest);
      }
    }
  }
}
