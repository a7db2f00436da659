package harness;

import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.nio.charset.StandardCharsets;
import java.util.HashMap;
import java.util.Map;
import org.springframework.boot.SpringApplication;
import org.springframework.context.ConfigurableApplicationContext;
import org.springframework.core.NestedExceptionUtils;

/** Starts and stops applications for the tests. A start is far quicker in a JVM that is already warm. */
public final class Host {
  private static final Map<String, ConfigurableApplicationContext> RUNNING = new HashMap<>();

  private Host() {
  }

  /** {@code PUT /NAME} starts one, with an argument on each line of the body. {@code DELETE /NAME} stops it. */
  public static void main(String[] args) throws IOException {
    HttpServer server = HttpServer.create(new InetSocketAddress("127.0.0.1", Integer.parseInt(args[0])), 0);
    server.createContext("/", Host::handle);
    server.start();
  }

  private static void handle(HttpExchange exchange) throws IOException {
    String name = exchange.getRequestURI().getPath();
    try {
      if (exchange.getRequestMethod().equals("PUT")) {
        String lines = new String(exchange.getRequestBody().readAllBytes(), StandardCharsets.UTF_8);
        RUNNING.put(name, SpringApplication.run(Api.class, lines.split("\n")));
      } else {
        RUNNING.remove(name).close();
      }
      exchange.sendResponseHeaders(204, -1);
    } catch (RuntimeException error) {
      exchange.sendResponseHeaders(500, 0);
      String cause = NestedExceptionUtils.getMostSpecificCause(error).toString();
      exchange.getResponseBody().write(cause.getBytes(StandardCharsets.UTF_8));
    } finally {
      exchange.close();
    }
  }
}
