package keyturn.spring;

import com.nimbusds.jose.JOSEException;
import com.nimbusds.jose.JWSAlgorithm;
import com.nimbusds.jose.JWSHeader;
import com.nimbusds.jose.JWSVerifier;
import com.nimbusds.jose.crypto.impl.BaseJWSProvider;
import com.nimbusds.jose.jwk.OctetKeyPair;
import com.nimbusds.jose.util.Base64URL;
import java.security.GeneralSecurityException;
import java.security.KeyFactory;
import java.security.PublicKey;
import java.security.Signature;
import java.security.spec.X509EncodedKeySpec;
import java.util.HexFormat;
import java.util.Set;

/** Hands EdDSA to the JDK. Keyturn can rotate to it at any time, and Nimbus would need Tink for it. */
final class Ed25519Verifier extends BaseJWSProvider implements JWSVerifier {
  /** RFC 8410 §4: what precedes the key's 32 bytes in X.509. */
  private static final String X509_PREFIX = "302a300506032b6570032100";

  private final PublicKey key;

  Ed25519Verifier(PublicKey key) {
    super(Set.of(JWSAlgorithm.EdDSA));
    this.key = key;
  }

  static PublicKey publicKeyOf(OctetKeyPair jwk) throws JOSEException {
    byte[] encoded = HexFormat.of().parseHex(X509_PREFIX + HexFormat.of().formatHex(jwk.getDecodedX()));
    try {
      return KeyFactory.getInstance("Ed25519").generatePublic(new X509EncodedKeySpec(encoded));
    } catch (GeneralSecurityException error) {
      throw new JOSEException("The key is not an Ed25519 key", error);
    }
  }

  @Override
  public boolean verify(JWSHeader header, byte[] content, Base64URL signature) throws JOSEException {
    try {
      Signature verifier = Signature.getInstance("Ed25519");
      verifier.initVerify(key);
      verifier.update(content);
      return header.getCriticalParams() == null && verifier.verify(signature.decode());
    } catch (GeneralSecurityException error) {
      throw new JOSEException("The signature is malformed", error);
    }
  }
}
