package interop;

import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import org.springframework.boot.autoconfigure.security.oauth2.client.EnableOAuth2Sso;
import org.springframework.boot.autoconfigure.security.oauth2.resource.UserInfoRestTemplateCustomizer;
import org.springframework.context.annotation.Bean;
import org.springframework.core.env.Environment;
import org.springframework.security.authentication.UsernamePasswordAuthenticationToken;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.config.annotation.web.configuration.WebSecurityConfigurerAdapter;
import org.springframework.security.core.authority.AuthorityUtils;
import org.springframework.security.core.context.SecurityContextHolder;
import org.springframework.security.oauth2.client.OAuth2ClientContext;
import org.springframework.security.oauth2.client.OAuth2RestTemplate;
import org.springframework.security.oauth2.client.resource.BaseOAuth2ProtectedResourceDetails;
import org.springframework.security.oauth2.client.resource.OAuth2ProtectedResourceDetails;
import org.springframework.security.oauth2.client.token.grant.client.ClientCredentialsResourceDetails;
import org.springframework.security.oauth2.client.token.grant.password.ResourceOwnerPasswordResourceDetails;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.PathVariable;
import org.springframework.web.bind.annotation.RestController;

/** Calls an API with {@code OAuth2RestTemplate}, by each of its grants. The code grant is {@code @EnableOAuth2Sso}. */
@WebApp
@RestController
@EnableOAuth2Sso
class Clients extends WebSecurityConfigurerAdapter {
  private final Environment settings;
  private final OAuth2RestTemplate byCode;
  private final OAuth2RestTemplate byClient;
  private final Map<String, OAuth2RestTemplate> byPassword = new ConcurrentHashMap<>();

  Clients(Environment settings, OAuth2ProtectedResourceDetails web, OAuth2ClientContext browserSession) {
    this.settings = settings;
    byCode = tuned(new OAuth2RestTemplate(web, browserSession));
    byClient = template(new ClientCredentialsResourceDetails(), "batch");
  }

  /** By default a template takes a token for expired 30 s early, which is longer than the tests' tokens live. */
  @Bean
  static UserInfoRestTemplateCustomizer refreshAhead(Environment settings) {
    return template -> template.setClockSkew(settings.getRequiredProperty("refresh-ahead-seconds", Integer.class));
  }

  @Override
  protected void configure(HttpSecurity http) throws Exception {
    http.authorizeRequests().antMatchers("/code/**").authenticated();
  }

  @GetMapping("/code/{api}")
  String code(@PathVariable String api) {
    return call(byCode, api);
  }

  @GetMapping("/client/{api}")
  String client(@PathVariable String api) {
    return call(byClient, api);
  }

  @GetMapping("/password/{user}/{api}")
  String password(@PathVariable String user, @PathVariable String api) {
    // The template refreshes only for a signed-in user. Otherwise it sends the password at every expiry.
    SecurityContextHolder.getContext()
        .setAuthentication(new UsernamePasswordAuthenticationToken(user, null, AuthorityUtils.NO_AUTHORITIES));
    try {
      return call(byPassword.computeIfAbsent(user, this::passwordTemplate), api);
    } finally {
      SecurityContextHolder.clearContext();
    }
  }

  private String call(OAuth2RestTemplate template, String api) {
    return template.getForObject(settings.getRequiredProperty("apis") + "/{api}/whoami", String.class, api);
  }

  private OAuth2RestTemplate passwordTemplate(String user) {
    var details = new ResourceOwnerPasswordResourceDetails();
    details.setUsername(user);
    details.setPassword("pw-" + user);
    return template(details, "app");
  }

  private OAuth2RestTemplate template(BaseOAuth2ProtectedResourceDetails details, String clientId) {
    details.setAccessTokenUri(settings.getRequiredProperty("security.oauth2.client.access-token-uri"));
    details.setClientId(clientId);
    details.setClientSecret(clientId + "-secret");
    return tuned(new OAuth2RestTemplate(details));
  }

  private OAuth2RestTemplate tuned(OAuth2RestTemplate template) {
    refreshAhead(settings).customize(template);
    // Left on, it would hide a refused token by signing in again.
    template.setRetryBadAccessTokens(false);
    return template;
  }
}
