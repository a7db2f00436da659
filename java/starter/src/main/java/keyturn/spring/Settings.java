package keyturn.spring;

import java.time.Duration;
import java.time.temporal.ChronoUnit;
import java.util.List;
import java.util.Set;
import org.springframework.boot.context.properties.bind.BindHandler;
import org.springframework.boot.context.properties.bind.Bindable;
import org.springframework.boot.context.properties.bind.Binder;
import org.springframework.boot.context.properties.bind.DefaultValue;
import org.springframework.boot.context.properties.bind.handler.NoUnboundElementsBindHandler;
import org.springframework.boot.convert.DurationUnit;
import org.springframework.core.env.Environment;
import org.springframework.util.Assert;
import org.springframework.util.StringUtils;

/** Spring's own settings are bound anew, because the class that holds them moved between Boot 3 and 4. */
record Settings(Spring spring, Guard guard) {
  static final String SPRING = "spring.security.oauth2.resourceserver.jwt";
  static final String GUARD = "keyturn.guard";
  private static final List<String> ALGORITHMS = List.of(
      "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA");

  record Spring(
      String issuerUri,
      @DefaultValue Set<String> audiences,
      @DefaultValue List<String> jwsAlgorithms,
      String jwkSetUri,
      String publicKeyLocation) {
  }

  record Guard(
      @DefaultValue("1d") @DurationUnit(ChronoUnit.SECONDS) Duration maxStale,
      String internalUrl,
      boolean allowOtherDecoders) {
  }

  Settings {
    Assert.state(!StringUtils.hasText(spring.jwkSetUri()) && !StringUtils.hasText(spring.publicKeyLocation()),
        "The Keyturn starter finds the keys and the revocation feed by issuer-uri. Remove jwk-set-uri and "
        + "public-key-location from " + SPRING + ". To reach Keyturn at another address, set " + GUARD
        + ".internal-url");
    Assert.state(isUrl(spring.issuerUri()), SPRING + ".issuer-uri must be Keyturn's http or https URL");
    Assert.state(guard.internalUrl() == null || isUrl(guard.internalUrl()),
        GUARD + ".internal-url must be an http or https URL");
    Assert.state(guard.maxStale().toSeconds() >= 1, GUARD + ".max-stale must be 1s or more");
    Assert.state(ALGORITHMS.containsAll(spring.jwsAlgorithms()),
        SPRING + ".jws-algorithms must be among " + ALGORITHMS);
  }

  static Settings read(Environment environment) {
    Binder binder = Binder.get(environment);
    return new Settings(
        binder.bindOrCreate(SPRING, Spring.class),
        binder.bindOrCreate(GUARD, Bindable.of(Guard.class), new NoUnboundElementsBindHandler(BindHandler.DEFAULT)));
  }

  List<String> algorithms() {
    return spring.jwsAlgorithms().isEmpty() ? ALGORITHMS : spring.jwsAlgorithms();
  }

  private static boolean isUrl(String text) {
    return text != null && text.matches("https?://[^\\s/?#][^\\s?#]*");
  }
}
