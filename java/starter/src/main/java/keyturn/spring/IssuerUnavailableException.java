package keyturn.spring;

/**
 * The token may be good, but cannot be checked now. It is no {@code JwtException}, which Spring Security would turn
 * into a 401 on its way through the error page.
 */
public final class IssuerUnavailableException extends RuntimeException {
  private static final long serialVersionUID = 1;

  IssuerUnavailableException(Throwable cause) {
    super("The token cannot be checked, because its issuer is unreachable", cause);
  }
}
