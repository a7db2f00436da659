package keyturn.spring;

import com.nimbusds.jose.util.JSONObjectUtils;
import java.io.IOException;
import java.io.InterruptedIOException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.text.ParseException;
import java.util.Map;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import org.springframework.util.StringUtils;

/** Every request to the issuer: bounded in time, and never redirected. */
final class Connection {
  private static final long TIMEOUT_MS = 4_000;

  record Answer(Map<String, Object> body, String etag) {
  }

  final String base;
  private final String internalBase;
  private final HttpClient client = HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).build();

  Connection(String issuer, String internalUrl) {
    base = StringUtils.trimTrailingCharacter(issuer, '/');
    internalBase = internalUrl == null ? base : StringUtils.trimTrailingCharacter(internalUrl, '/');
  }

  /** {@code waitMs} is how long the issuer was asked to hold the request. */
  Answer get(String url, long waitMs) throws IOException {
    String target = url.startsWith(base) ? internalBase + url.substring(base.length()) : url;
    var request = HttpRequest.newBuilder(URI.create(target)).header("Cache-Control", "max-age=0").build();
    // The client's own timeout ends with the headers, and would wait for ever on a body that stalls.
    var pending = client.sendAsync(request, HttpResponse.BodyHandlers.ofString());
    try {
      var response = pending.get(TIMEOUT_MS + waitMs, TimeUnit.MILLISECONDS);
      if (response.statusCode() != 200) {
        throw new IOException(target + " answered " + response.statusCode());
      }
      // Nimbus reads the JSON, since Boot 3 and 4 have different Jacksons.
      return new Answer(JSONObjectUtils.parse(response.body()), response.headers().firstValue("ETag").orElse(""));
    } catch (ParseException error) {
      throw new IOException(target + " did not answer with a JSON object", error);
    } catch (TimeoutException error) {
      throw new IOException(target + " did not answer in time", error);
    } catch (ExecutionException error) {
      throw new IOException(target + " is unreachable: " + error.getCause(), error.getCause());
    } catch (InterruptedException error) {
      Thread.currentThread().interrupt();
      throw new InterruptedIOException();
    } finally {
      pending.cancel(true);
    }
  }
}
