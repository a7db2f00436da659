package keyturn.spring;

import com.nimbusds.jose.JOSEException;
import com.nimbusds.jose.JWSAlgorithm;
import com.nimbusds.jose.JWSHeader;
import com.nimbusds.jose.JWSVerifier;
import com.nimbusds.jose.KeySourceException;
import com.nimbusds.jose.crypto.factories.DefaultJWSVerifierFactory;
import com.nimbusds.jose.jwk.AsymmetricJWK;
import com.nimbusds.jose.jwk.JWK;
import com.nimbusds.jose.jwk.OctetKeyPair;
import com.nimbusds.jose.proc.SecurityContext;
import com.nimbusds.jwt.proc.DefaultJWTProcessor;
import java.security.Key;
import java.security.PublicKey;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import org.springframework.security.oauth2.core.DelegatingOAuth2TokenValidator;
import org.springframework.security.oauth2.core.OAuth2TokenValidator;
import org.springframework.security.oauth2.jwt.BadJwtException;
import org.springframework.security.oauth2.jwt.Jwt;
import org.springframework.security.oauth2.jwt.JwtDecoder;
import org.springframework.security.oauth2.jwt.JwtException;
import org.springframework.security.oauth2.jwt.MappedJwtClaimSetConverter;
import org.springframework.security.oauth2.jwt.NimbusJwtDecoder;

/** Spring Security's decoder, given the issuer's current keys and revocations. */
final class AccessTokenDecoder implements JwtDecoder {
  private final Issuer issuer;
  private final List<String> algorithms;
  private final NimbusJwtDecoder decoder;

  AccessTokenDecoder(Issuer issuer, Settings settings, List<OAuth2TokenValidator<Jwt>> appValidators) {
    this.issuer = issuer;
    algorithms = settings.algorithms();

    var processor = new DefaultJWTProcessor<SecurityContext>();
    processor.setJWSKeySelector((header, context) -> keysFor(header));
    processor.setJWSVerifierFactory(new DefaultJWSVerifierFactory() {
      @Override
      public JWSVerifier createJWSVerifier(JWSHeader header, Key key) throws JOSEException {
        return JWSAlgorithm.EdDSA.equals(header.getAlgorithm())
            ? new Ed25519Verifier((PublicKey) key)
            : super.createJWSVerifier(header, key);
      }
    });
    // The validator judges the type and the claims.
    processor.setJWSTypeVerifier((type, context) -> { });
    processor.setJWTClaimsSetVerifier((claims, context) -> { });

    var validators = new ArrayList<>(appValidators);
    validators.add(0, new AccessTokenValidator(issuer, settings.spring()));
    decoder = new NimbusJwtDecoder(processor);
    decoder.setJwtValidator(new DelegatingOAuth2TokenValidator<>(validators));
    decoder.setClaimSetConverter(MappedJwtClaimSetConverter.withDefaults(Map.of()).andThen(Claims::withName));
  }

  @Override
  public Jwt decode(String token) {
    Jwt jwt;
    try {
      jwt = decoder.decode(token);
    } catch (JwtException error) {
      // Spring wraps whatever the search for a key throws, and takes some malformed signatures for its own failure.
      if (error.getCause() instanceof IssuerUnavailableException unavailable) {
        throw unavailable;
      }
      throw error instanceof BadJwtException ? error : new BadJwtException("The token is malformed", error);
    }
    if (!issuer.isReady()) {
      throw new IssuerUnavailableException(null);
    }
    return jwt;
  }

  /** The key always comes from the issuer's set; {@code jwk}, {@code jku} and {@code x5u} are never read. */
  private List<Key> keysFor(JWSHeader header) throws KeySourceException {
    List<Key> keys = new ArrayList<>();
    // The feed revokes a key by its id, so a token must name one.
    if (header.getKeyID() == null || !algorithms.contains(header.getAlgorithm().getName())) {
      return keys;
    }
    try {
      for (JWK jwk : issuer.loaded().keys().find(header)) {
        keys.add(jwk instanceof OctetKeyPair pair
            ? Ed25519Verifier.publicKeyOf(pair)
            : ((AsymmetricJWK) jwk).toPublicKey());
      }
    } catch (JOSEException error) {
      throw new KeySourceException(error);
    }
    return keys;
  }
}
