package keyturn.spring;

import com.nimbusds.jose.JWSHeader;
import com.nimbusds.jose.jwk.JWK;
import com.nimbusds.jose.jwk.JWKMatcher;
import com.nimbusds.jose.jwk.JWKSelector;
import com.nimbusds.jose.jwk.JWKSet;
import java.io.IOException;
import java.text.ParseException;
import java.time.Duration;
import java.util.List;
import java.util.concurrent.locks.ReentrantLock;

/** The issuer's public keys. Nimbus's own cache cannot be told by the feed that they have changed. */
final class KeySet {
  private static final long UNKNOWN_KEY_COOLDOWN_NANOS = Duration.ofSeconds(10).toNanos();
  private static final long MAX_AGE_NANOS = Duration.ofMinutes(5).toNanos();

  private record Fetched(JWKSet keys, String etag, long atNanos) {
  }

  private final String url;
  private final Connection connection;
  /** Held during a fetch, so that an older answer never replaces a newer one. */
  private final ReentrantLock fetching = new ReentrantLock();
  private volatile Fetched fetched;
  private volatile boolean hasFailed;
  private long missedAtNanos = System.nanoTime() - UNKNOWN_KEY_COOLDOWN_NANOS;

  KeySet(String url, Connection connection) throws IOException {
    this.url = url;
    this.connection = connection;
    fetch();
  }

  boolean hasFailed() {
    return hasFailed;
  }

  /** Takes the ETag that the feed gave last. */
  void keepCurrent(String etag) throws IOException {
    if (hasFailed || !etag.equals(fetched.etag()) || System.nanoTime() - fetched.atNanos() > MAX_AGE_NANOS) {
      fetch();
    }
  }

  /** An unknown key id refetches the set, but seldom: anyone can make one up. */
  List<JWK> find(JWSHeader header) {
    var selector = new JWKSelector(JWKMatcher.forJWSHeader(header));
    List<JWK> found = selector.select(fetched.keys());
    if (!found.isEmpty()) {
      return found;
    }
    Issuer.whenFree(fetching, () -> {
      if (System.nanoTime() - missedAtNanos >= UNKNOWN_KEY_COOLDOWN_NANOS) {
        missedAtNanos = System.nanoTime();
        fetch();
      }
    });
    found = selector.select(fetched.keys());
    if (found.isEmpty() && hasFailed) {
      // The key may be a new one, and a 401 would make the app throw its token away.
      throw new IssuerUnavailableException(null);
    }
    return found;
  }

  private void fetch() throws IOException {
    fetching.lock();
    boolean isFetched = false;
    try {
      Connection.Answer answer = connection.get(url, 0);
      fetched = new Fetched(JWKSet.parse(answer.body()), answer.etag(), System.nanoTime());
      isFetched = true;
    } catch (ParseException error) {
      throw new IOException(url + " answered with no key set", error);
    } finally {
      hasFailed = !isFetched;
      fetching.unlock();
    }
  }
}
