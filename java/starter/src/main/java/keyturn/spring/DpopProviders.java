package keyturn.spring;

import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.CopyOnWriteArrayList;
import org.springframework.beans.factory.config.BeanPostProcessor;
import org.springframework.security.authentication.AuthenticationProvider;
import org.springframework.security.authentication.ProviderManager;
import org.springframework.security.core.Authentication;
import org.springframework.security.oauth2.server.resource.authentication.DPoPAuthenticationProvider;
import org.springframework.security.oauth2.server.resource.authentication.DPoPAuthenticationToken;
import org.springframework.security.web.SecurityFilterChain;

/**
 * Lets a bound token through the decoder only inside Spring Security's DPoP provider, a final class that decodes the
 * token and then verifies its proof. Where that provider is not found, bound tokens stay refused.
 */
final class DpopProviders implements BeanPostProcessor {
  private final List<List<AuthenticationProvider>> providerLists = new CopyOnWriteArrayList<>();

  @Override
  public Object postProcessAfterInitialization(Object bean, String name) {
    // Spring's builder makes an ArrayList. The list of an application's own manager may be unmodifiable.
    if (bean instanceof ProviderManager manager && manager.getProviders() instanceof ArrayList) {
      providerLists.add(manager.getProviders());
    } else if (bean instanceof SecurityFilterChain) {
      // Spring adds the provider after it has built the manager, and before 7.1 shows it to no post-processor.
      providerLists.forEach(DpopProviders::wrap);
    }
    return bean;
  }

  private static void wrap(List<AuthenticationProvider> providers) {
    for (int index = 0; index < providers.size(); index++) {
      if (providers.get(index) instanceof DPoPAuthenticationProvider provider) {
        providers.set(index, new WithPendingProof(provider));
      }
    }
  }

  private record WithPendingProof(DPoPAuthenticationProvider provider) implements AuthenticationProvider {
    @Override
    public Authentication authenticate(Authentication request) {
      String token = ((DPoPAuthenticationToken) request).getAccessToken();
      return PendingProof.during(token, () -> provider.authenticate(request));
    }

    @Override
    public boolean supports(Class<?> type) {
      return provider.supports(type);
    }
  }
}
