package keyturn.spring;

import java.util.function.Supplier;

/**
 * The token whose DPoP proof Spring Security is about to verify on this thread. Spring asks the decoder for a bound
 * token just as it does for a bearer token, so the decoder cannot tell them apart by its argument.
 */
final class PendingProof {
  private static final ThreadLocal<String> TOKEN = new ThreadLocal<>();

  private PendingProof() {
  }

  /** {@code verification} must throw unless the proof is good for this token. */
  static <T> T during(String token, Supplier<T> verification) {
    TOKEN.set(token);
    try {
      return verification.get();
    } finally {
      TOKEN.remove();
    }
  }

  static boolean isFor(String token) {
    return token.equals(TOKEN.get());
  }
}
