package keyturn.spring;

import java.util.Arrays;
import java.util.Collection;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.stream.Stream;
import org.springframework.security.core.GrantedAuthority;
import org.springframework.security.core.authority.AuthorityUtils;
import org.springframework.security.oauth2.jwt.BadJwtException;
import org.springframework.security.oauth2.jwt.Jwt;
import org.springframework.security.oauth2.server.resource.InvalidBearerTokenException;

/** Reads both of Keyturn's token profiles. A claim of the wrong type refuses the token. */
final class Claims {
  /** Added by the decoder, because Spring Security 6 can take the principal's name only from one fixed claim. */
  static final String NAME = "keyturn_name";
  private static final String SEPARATORS = "[\\s,]+";

  private Claims() {
  }

  static Map<String, Object> withName(Map<String, Object> claims) {
    // RFC 9068 §2.2: with no user, the subject is the client.
    boolean isClients = claims.get("sub") != null && claims.get("sub").equals(claims.get("client_id"));
    String name = isClients
        ? text(claims, "user_name", "client_id")
        : text(claims, "user_name", "preferred_username", "sub", "client_id");
    var named = new LinkedHashMap<>(claims);
    named.put(NAME, Objects.toString(name, ""));
    return named;
  }

  static Collection<GrantedAuthority> authorities(Jwt jwt) {
    try {
      Stream<String> authorities = list(jwt.getClaims(), SEPARATORS, "authorities", "roles");
      Stream<String> scopes = list(jwt.getClaims(), " ", "scope", "scp").map(name -> "SCOPE_" + name);
      return AuthorityUtils.createAuthorityList(Stream.concat(authorities, scopes).toList());
    } catch (BadJwtException error) {
      // Spring makes a 401 of this only when a decoder throws it.
      throw new InvalidBearerTokenException(error.getMessage(), error);
    }
  }

  /** The token is revoked if the feed has any of these. */
  static List<String> revocationIds(Jwt jwt) {
    Map<String, Object> claims = jwt.getClaims();
    Stream<String> ids = Stream.of(text(jwt.getHeaders(), "kid"), text(claims, "jti"), text(claims, "sid"));
    return Stream.concat(ids.filter(Objects::nonNull), list(claims, SEPARATORS, "stamps")).toList();
  }

  /** The first of these claims that the token has, or null. */
  private static Object first(Map<String, Object> claims, String... names) {
    return Arrays.stream(names).map(claims::get).filter(Objects::nonNull).findFirst().orElse(null);
  }

  private static String text(Map<String, Object> claims, String... names) {
    Object value = first(claims, names);
    if (value == null || value instanceof String) {
      return (String) value;
    }
    throw new BadJwtException("The " + names[0] + " claim must be a string");
  }

  private static Stream<String> list(Map<String, Object> claims, String separator, String... names) {
    Object value = Objects.requireNonNullElse(first(claims, names), List.of());
    Object items = value instanceof String text ? List.of(text.split(separator)) : value;
    if (items instanceof List<?> list && list.stream().allMatch(String.class::isInstance)) {
      return list.stream().map(String.class::cast).filter(item -> !item.isBlank());
    }
    throw new BadJwtException("The " + names[0] + " claim must be a string or a list of strings");
  }
}
