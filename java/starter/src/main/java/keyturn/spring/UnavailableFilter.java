package keyturn.spring;

import jakarta.servlet.Filter;
import jakarta.servlet.FilterChain;
import jakarta.servlet.ServletException;
import jakarta.servlet.ServletRequest;
import jakarta.servlet.ServletResponse;
import jakarta.servlet.http.HttpServletResponse;
import java.io.IOException;
import org.springframework.core.Ordered;

/** Answers 503 when a token cannot be checked. A 401 would make the app throw a good token away. */
final class UnavailableFilter implements Filter, Ordered {
  @Override
  public void doFilter(ServletRequest request, ServletResponse response, FilterChain chain)
      throws IOException, ServletException {
    try {
      chain.doFilter(request, response);
    } catch (IssuerUnavailableException error) {
      var answer = (HttpServletResponse) response;
      answer.setStatus(HttpServletResponse.SC_SERVICE_UNAVAILABLE);
      answer.setHeader("Retry-After", "1");
      answer.setContentType("application/json");
      answer.getWriter()
          .write("{\"error\":\"temporarily_unavailable\",\"error_description\":\"" + error.getMessage() + "\"}");
    }
  }

  /** Outside Spring Security's filters, and inside the one that counts requests by their status. */
  @Override
  public int getOrder() {
    return HIGHEST_PRECEDENCE + 2;
  }
}
