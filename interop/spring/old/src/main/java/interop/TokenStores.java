package interop;

import java.util.UUID;
import javax.sql.DataSource;
import org.springframework.beans.factory.annotation.Value;
import org.springframework.boot.autoconfigure.condition.ConditionalOnProperty;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.data.redis.connection.RedisStandaloneConfiguration;
import org.springframework.data.redis.connection.jedis.JedisConnectionFactory;
import org.springframework.security.oauth2.provider.OAuth2Authentication;
import org.springframework.security.oauth2.provider.token.DefaultAuthenticationKeyGenerator;
import org.springframework.security.oauth2.provider.token.TokenStore;
import org.springframework.security.oauth2.provider.token.store.JdbcTokenStore;
import org.springframework.security.oauth2.provider.token.store.JwtAccessTokenConverter;
import org.springframework.security.oauth2.provider.token.store.JwtTokenStore;
import org.springframework.security.oauth2.provider.token.store.redis.RedisTokenStore;

/** The property {@code store} chooses one. */
@Configuration(proxyBeanMethods = false)
class TokenStores {
  @Bean
  @ConditionalOnProperty(name = "store", havingValue = "jwt")
  JwtAccessTokenConverter converter(
      @Value("${signing-key}") String signingKey, @Value("${verifier-key:}") String verifierKey) {
    var converter = new JwtAccessTokenConverter();
    converter.setSigningKey(signingKey);
    if (converter.isPublic()) {
      converter.setVerifierKey(verifierKey);
    }
    return converter;
  }

  @Bean
  @ConditionalOnProperty(name = "store", havingValue = "jwt")
  TokenStore jwtStore(JwtAccessTokenConverter converter) {
    return new JwtTokenStore(converter);
  }

  @Bean
  @ConditionalOnProperty(name = "store", havingValue = "jdbc")
  TokenStore jdbcStore(DataSource database) {
    var store = new JdbcTokenStore(database);
    store.setAuthenticationKeyGenerator(TokenStores::keyOf);
    return store;
  }

  @Bean
  @ConditionalOnProperty(name = "store", havingValue = "redis")
  TokenStore redisStore(@Value("${redis-port}") int port, @Value("${redis-prefix}") String prefix) {
    var redis = new JedisConnectionFactory(new RedisStandaloneConfiguration("127.0.0.1", port));
    redis.afterPropertiesSet();
    var store = new RedisTokenStore(redis);
    store.setPrefix(prefix);
    store.setAuthenticationKeyGenerator(TokenStores::keyOf);
    return store;
  }

  /** Spring would give a client its stored token again up to the last moment, and some would expire on their way. */
  private static String keyOf(OAuth2Authentication authentication) {
    return authentication.isClientOnly()
        ? UUID.randomUUID().toString()
        : new DefaultAuthenticationKeyGenerator().extractKey(authentication);
  }
}
