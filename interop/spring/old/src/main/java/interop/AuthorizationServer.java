package interop;

import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import javax.sql.DataSource;
import org.springframework.beans.factory.ObjectProvider;
import org.springframework.boot.autoconfigure.ImportAutoConfiguration;
import org.springframework.boot.autoconfigure.jdbc.DataSourceAutoConfiguration;
import org.springframework.context.annotation.Configuration;
import org.springframework.context.annotation.Import;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.security.authentication.ProviderManager;
import org.springframework.security.oauth2.common.DefaultOAuth2AccessToken;
import org.springframework.security.oauth2.common.OAuth2AccessToken;
import org.springframework.security.oauth2.config.annotation.configurers.ClientDetailsServiceConfigurer;
import org.springframework.security.oauth2.config.annotation.web.configuration.AuthorizationServerConfigurerAdapter;
import org.springframework.security.oauth2.config.annotation.web.configuration.EnableAuthorizationServer;
import org.springframework.security.oauth2.config.annotation.web.configurers.AuthorizationServerEndpointsConfigurer;
import org.springframework.security.oauth2.config.annotation.web.configurers.AuthorizationServerSecurityConfigurer;
import org.springframework.security.oauth2.provider.CompositeTokenGranter;
import org.springframework.security.oauth2.provider.OAuth2Authentication;
import org.springframework.security.oauth2.provider.token.TokenEnhancer;
import org.springframework.security.oauth2.provider.token.TokenEnhancerChain;
import org.springframework.security.oauth2.provider.token.TokenStore;
import org.springframework.security.oauth2.provider.token.store.JwtAccessTokenConverter;

/** The server that Keyturn replaces, with what apps commonly added: a TokenEnhancer, a grant and {@code /user}. */
@WebApp
@Configuration(proxyBeanMethods = false)
@EnableAuthorizationServer
@ImportAutoConfiguration(DataSourceAutoConfiguration.class)
@Import({TokenStores.class, Accounts.class, LoginPage.class, UserEndpoint.class})
class AuthorizationServer extends AuthorizationServerConfigurerAdapter {
  private final DataSource database;
  private final Accounts accounts;
  private final TokenStore store;
  private final ObjectProvider<JwtAccessTokenConverter> jwt;

  AuthorizationServer(
      DataSource database, Accounts accounts, TokenStore store, ObjectProvider<JwtAccessTokenConverter> jwt) {
    this.database = database;
    this.accounts = accounts;
    this.store = store;
    this.jwt = jwt;
  }

  @Override
  public void configure(AuthorizationServerSecurityConfigurer security) {
    security.tokenKeyAccess("permitAll()").checkTokenAccess("isAuthenticated()");
  }

  @Override
  public void configure(ClientDetailsServiceConfigurer clients) throws Exception {
    clients.jdbc(database);
  }

  @Override
  public void configure(AuthorizationServerEndpointsConfigurer endpoints) {
    List<TokenEnhancer> enhancers = new ArrayList<>();
    enhancers.add(this::addTenant);
    jwt.ifAvailable(enhancers::add);
    jwt.ifAvailable(endpoints::accessTokenConverter);
    var chain = new TokenEnhancerChain();
    chain.setTokenEnhancers(enhancers);
    endpoints
        .tokenStore(store)
        .tokenEnhancer(chain)
        .userDetailsService(accounts.users())
        .authenticationManager(new ProviderManager(accounts.passwords()));
    endpoints.tokenGranter(
        new CompositeTokenGranter(List.of(endpoints.getTokenGranter(), new SmsGranter(endpoints, accounts))));
  }

  private OAuth2AccessToken addTenant(OAuth2AccessToken token, OAuth2Authentication authentication) {
    if (authentication.isClientOnly()) {
      return token;
    }
    String tenant = new JdbcTemplate(database)
        .queryForObject("select tenant from users where username = ?", String.class, authentication.getName());
    var enhanced = new DefaultOAuth2AccessToken(token);
    enhanced.setAdditionalInformation(new HashMap<>(Map.of("tenant", tenant)));
    return enhanced;
  }
}
