package keyturn.spring;

import java.io.IOException;
import java.time.Duration;
import java.util.Map;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.locks.Lock;
import java.util.concurrent.locks.ReentrantLock;
import org.apache.commons.logging.Log;
import org.apache.commons.logging.LogFactory;

/** What the API knows of its issuer, and the thread that keeps it current. */
final class Issuer implements AutoCloseable {
  private static final Log LOG = LogFactory.getLog(Issuer.class);
  private static final long FEED_WAIT_MS = 10_000;
  private static final long RETRY_GAP_NANOS = Duration.ofMillis(20).toNanos();

  record Loaded(KeySet keys, Revocations revocations) {
  }

  interface Fetch {
    void run() throws IOException;
  }

  /** The issuer answers, but is not one whose revocations can be followed. */
  private static final class WrongIssuerException extends IOException {
    private static final long serialVersionUID = 1;

    WrongIssuerException(String message) {
      super(message);
    }
  }

  private final String url;
  private final Duration maxStale;
  private final Connection connection;
  private final Lock loading = new ReentrantLock();
  private final Thread follower = new Thread(this::follow, "keyturn-revocations");
  /** Set once the keys and every current revocation are in memory. */
  private volatile Loaded loaded;
  private volatile String problem;
  private long triedAtNanos = System.nanoTime() - RETRY_GAP_NANOS;

  Issuer(Settings settings) {
    url = settings.spring().issuerUri();
    maxStale = settings.guard().maxStale();
    connection = new Connection(url, settings.guard().internalUrl());
  }

  /** An issuer that is down does not stop the start, since the two may be starting together. A wrong one does. */
  void start() {
    try {
      load();
    } catch (WrongIssuerException error) {
      throw new IllegalStateException(error.getMessage());
    } catch (IOException | RuntimeException error) {
      report(error);
    }
    follower.setDaemon(true);
    follower.start();
  }

  @Override
  public void close() {
    follower.interrupt();
  }

  /** A request may hasten the first load, as the issuer may have just come up. */
  Loaded loaded() {
    if (loaded == null) {
      whenFree(loading, this::load);
    }
    if (loaded == null) {
      throw new IssuerUnavailableException(null);
    }
    return loaded;
  }

  /** Tokens can be checked now. */
  boolean isReady() {
    return loaded != null && loaded.revocations().staleness().compareTo(maxStale) <= 0;
  }

  Map<String, Object> status() {
    if (loaded == null) {
      return Map.of("issuer", url);
    }
    Revocations revocations = loaded.revocations();
    return Map.of(
        "issuer", url, "staleSeconds", revocations.staleness().toSeconds(), "revocations", revocations.size());
  }

  /** Fetches on a request's thread. It waits only briefly for another's fetch, or a silent issuer would take all. */
  static void whenFree(Lock lock, Fetch fetch) {
    try {
      if (!lock.tryLock(1, TimeUnit.SECONDS)) {
        throw new IssuerUnavailableException(null);
      }
      try {
        fetch.run();
      } finally {
        lock.unlock();
      }
    } catch (IOException | RuntimeException error) {
      throw new IssuerUnavailableException(error);
    } catch (InterruptedException error) {
      Thread.currentThread().interrupt();
      throw new IssuerUnavailableException(error);
    }
  }

  private void load() throws IOException {
    if (loaded != null || System.nanoTime() - triedAtNanos < RETRY_GAP_NANOS) {
      return;
    }
    try {
      Map<String, Object> metadata = connection.get(connection.base + "/.well-known/openid-configuration", 0).body();
      // RFC 8414 §3.3
      if (metadata.get("issuer") instanceof String name && !name.equals(url)) {
        throw new WrongIssuerException("The issuer calls itself " + name + ", but issuer-uri is " + url);
      }
      if (!(metadata.containsKey("issuer") && metadata.get("jwks_uri") instanceof String jwks)) {
        throw new IOException("Discovery at " + url + " has no issuer or no jwks_uri");
      }
      if (!(metadata.get("revocation_feed_endpoint") instanceof String feed)) {
        throw new WrongIssuerException(url + " has no revocation feed, so revoked tokens would pass. Is it Keyturn?");
      }
      var revocations = new Revocations(feed, connection);
      revocations.catchUp(0);
      loaded = new Loaded(new KeySet(jwks, connection), revocations);
    } finally {
      triedAtNanos = System.nanoTime();
    }
  }

  private void follow() {
    try {
      while (true) {
        Thread.sleep(attemptStep());
      }
    } catch (InterruptedException closed) {
      LOG.debug("Stopped following the revocations of " + url);
    }
  }

  /** Returns the pause before the next one. A failure is retried in under a second. */
  private long attemptStep() {
    try {
      return step();
    } catch (IOException | RuntimeException | OutOfMemoryError error) {
      // Were this thread to end, revoked tokens would pass until the stale limit.
      if (!follower.isInterrupted()) {
        report(error);
      }
      return ThreadLocalRandom.current().nextLong(250, 750);
    }
  }

  private long step() throws IOException {
    if (loaded == null) {
      loading.lock();
      try {
        load();
      } finally {
        loading.unlock();
      }
      return 20;
    }
    KeySet keys = loaded.keys();
    Revocations revocations = loaded.revocations();
    revocations.catchUp(keys.hasFailed() ? 0 : Math.min(FEED_WAIT_MS, maxStale.toMillis() / 3));
    keys.keepCurrent(revocations.keysEtag());
    if (problem != null) {
      problem = null;
      LOG.info("Following the revocations of " + url + " again");
    }
    // A short pause lets a burst of revocations arrive in one answer.
    return revocations.isIssuerBusy() ? 400 : 20;
  }

  /** Logs a problem once, not at each retry. */
  private void report(Throwable error) {
    if (!error.toString().equals(problem)) {
      problem = error.toString();
      LOG.warn("Cannot follow the revocations of " + url + ": " + problem);
    }
  }
}
