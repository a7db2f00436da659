package interop;

import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.io.PrintStream;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.nio.charset.StandardCharsets;
import org.springframework.boot.SpringApplication;

/** Starts Spring Boot apps on request, all in this JVM, where each takes a fraction of the time of the first. */
public final class Host {
  private Host() {
  }

  /** The only argument is the port. {@code POST /Api} starts {@code Api}, with the body's arguments. */
  public static void main(String[] args) throws IOException {
    var address = new InetSocketAddress(InetAddress.getLoopbackAddress(), Integer.parseInt(args[0]));
    HttpServer server = HttpServer.create(address, 0);
    server.createContext("/", Host::start);
    server.start();
  }

  private static void start(HttpExchange exchange) throws IOException {
    // A PEM has line breaks, so NUL separates the arguments.
    String[] args = new String(exchange.getRequestBody().readAllBytes(), StandardCharsets.UTF_8).split("\0");
    try {
      SpringApplication.run(Class.forName("interop." + exchange.getRequestURI().getPath().substring(1)), args);
      exchange.sendResponseHeaders(204, -1);
    } catch (ClassNotFoundException | RuntimeException | LinkageError e) {
      exchange.sendResponseHeaders(500, 0);
      try (var body = new PrintStream(exchange.getResponseBody(), false, StandardCharsets.UTF_8)) {
        e.printStackTrace(body);
      }
    }
  }
}
