package keyturn.spring;

import java.time.Duration;
import java.util.Collections;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.regex.Pattern;
import org.springframework.security.oauth2.core.OAuth2Error;
import org.springframework.security.oauth2.core.OAuth2ErrorCodes;
import org.springframework.security.oauth2.core.OAuth2TokenValidator;
import org.springframework.security.oauth2.core.OAuth2TokenValidatorResult;
import org.springframework.security.oauth2.jwt.Jwt;
import org.springframework.security.oauth2.jwt.JwtTimestampValidator;

/** Takes a token that the issuer has signed. It passes if it is a live access token for this API. */
final class AccessTokenValidator implements OAuth2TokenValidator<Jwt> {
  private static final Pattern ACCESS_TYPE = Pattern.compile("(?i)(application/)?(at\\+)?jwt");
  private static final String USERINFO_AUDIENCE = "keyturn-userinfo";
  private static final String LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout";
  /** Spring's own 60 seconds would outlast a revocation, which is kept only a little past its token's expiry. */
  private static final JwtTimestampValidator TIMES = new JwtTimestampValidator(Duration.ofSeconds(5));

  private final Issuer issuer;
  private final Settings.Spring settings;

  AccessTokenValidator(Issuer issuer, Settings.Spring settings) {
    this.issuer = issuer;
    this.settings = settings;
  }

  @Override
  public OAuth2TokenValidatorResult validate(Jwt jwt) {
    String refusal = refusalOf(jwt);
    return refusal == null
        ? TIMES.validate(jwt)
        : OAuth2TokenValidatorResult.failure(new OAuth2Error(OAuth2ErrorCodes.INVALID_TOKEN, refusal, null));
  }

  private static boolean isMarkedAsOtherKind(Map<String, Object> claims) {
    return List.of("Refresh", "Offline", "ID").contains(String.valueOf(claims.get("typ")))
        || "id".equals(claims.get("token_use"))
        || claims.get("events") instanceof Map<?, ?> events && events.containsKey(LOGOUT_EVENT);
  }

  /** A proof says nothing of any other confirmation method, such as a certificate. */
  private static boolean isDpopKeyAlone(Object confirmation) {
    return confirmation instanceof Map<?, ?> methods && methods.size() == 1 && methods.get("jkt") instanceof String;
  }

  private String refusalOf(Jwt jwt) {
    if (!settings.issuerUri().equals(jwt.getClaimAsString("iss"))) {
      return "The token is from another issuer";
    }
    if (jwt.getExpiresAt() == null) {
      return "The token's exp claim is missing";
    }
    if (jwt.hasClaim("ati")) {
      return "A refresh token is not an access token";
    }
    if (jwt.hasClaim("at_hash")) {
      return "An ID token is not an access token";
    }
    if (jwt.hasClaim("cnf") && !PendingProof.isFor(jwt.getTokenValue())) {
      return "A sender-constrained token is not a bearer token";
    }
    if (jwt.hasClaim("cnf") && !isDpopKeyAlone(jwt.getClaim("cnf"))) {
      return "The token's cnf claim must hold a jkt and nothing else";
    }
    // Each of Keyturn's access tokens names its client. Its ID tokens and logout tokens do not.
    String type = Objects.toString(jwt.getHeaders().get("typ"), "jwt");
    boolean hasClient = jwt.getClaims().get("client_id") instanceof String;
    if (!ACCESS_TYPE.matcher(type).matches() || !hasClient || isMarkedAsOtherKind(jwt.getClaims())) {
      return "The token is not an access token";
    }
    List<String> audiences = Objects.requireNonNullElse(jwt.getAudience(), List.of());
    if (audiences.contains(USERINFO_AUDIENCE)) {
      return "The token is only for the userinfo endpoint";
    }
    if (!settings.audiences().isEmpty() && Collections.disjoint(audiences, settings.audiences())) {
      return "The token's aud claim is not accepted";
    }
    return issuer.loaded().revocations().hasAny(Claims.revocationIds(jwt)) ? "The token is revoked" : null;
  }
}
