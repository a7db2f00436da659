package keyturn.spring;

import java.io.IOException;
import java.net.URLEncoder;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.time.Instant;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;

/** The ids that the issuer has revoked, kept up to date from its feed. One thread writes, and any may read. */
final class Revocations {
  /** How much longer an entry is kept when the issuer does not say what time it is. */
  private static final long UNCONFIRMED_SECONDS = 86_400;

  private final String url;
  private final Connection connection;
  private final Map<String, Long> expiries = new ConcurrentHashMap<>();
  private volatile long heardAtNanos;
  private String cursor = "";
  private String keysEtag = "";
  private boolean isIssuerBusy;
  private long sweptUpToSeconds;

  Revocations(String url, Connection connection) {
    this.url = url;
    this.connection = connection;
  }

  boolean hasAny(List<String> ids) {
    return ids.stream().anyMatch(expiries::containsKey);
  }

  int size() {
    return expiries.size();
  }

  /** The time since the feed was last read to its end. */
  Duration staleness() {
    return Duration.ofNanos(System.nanoTime() - heardAtNanos);
  }

  /** The ETag of the issuer's key set as of the last answer. */
  String keysEtag() {
    return keysEtag;
  }

  /** The issuer had no room to hold the last request. */
  boolean isIssuerBusy() {
    return isIssuerBusy;
  }

  /** Reads to the end of the feed. With nothing new, the issuer holds the request for up to {@code waitMs}. */
  void catchUp(long waitMs) throws IOException {
    Map<String, Object> page = readPage(waitMs);
    while (Boolean.TRUE.equals(page.get("more"))) {
      page = readPage(0);
    }
    heardAtNanos = System.nanoTime();
    sweep(page.get("time"));
  }

  private Map<String, Object> readPage(long waitMs) throws IOException {
    String query = "?cursor=" + encode(cursor) + "&wait=" + waitMs / 1000.0 + "&keys=" + encode(keysEtag);
    Map<String, Object> page = connection.get(url + query, waitMs).body();
    if (!(page.get("cursor") instanceof String next && page.get("entries") instanceof List<?> entries)) {
      throw new IOException(url + " answered with no revocations");
    }
    for (Object entry : entries) {
      if (!(entry instanceof List<?> pair && pair.size() >= 2
          && pair.get(0) instanceof String id && pair.get(1) instanceof Number expiresAtSeconds)) {
        throw new IOException(url + " answered with an entry that is not an id and a time");
      }
      expiries.merge(id, expiresAtSeconds.longValue(), Math::max);
    }
    // After a restore it may be smaller than the one before.
    cursor = next;
    keysEtag = page.get("keys") instanceof String etag ? etag : "";
    isIssuerBusy = Boolean.TRUE.equals(page.get("busy"));
    return page;
  }

  /** An entry is sent only once, so both clocks must say that it is no longer needed. */
  private void sweep(Object issuerTime) {
    long ownSeconds = Instant.now().getEpochSecond();
    long nowSeconds = issuerTime instanceof Number issuerSeconds
        ? Math.min(ownSeconds, issuerSeconds.longValue())
        : ownSeconds - UNCONFIRMED_SECONDS;
    if (nowSeconds != sweptUpToSeconds) {
      sweptUpToSeconds = nowSeconds;
      expiries.values().removeIf(expiresAtSeconds -> expiresAtSeconds < nowSeconds);
    }
  }

  private static String encode(String value) {
    return URLEncoder.encode(value, StandardCharsets.UTF_8);
  }
}
