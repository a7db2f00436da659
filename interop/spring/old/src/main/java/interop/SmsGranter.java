package interop;

import java.util.Map;
import org.springframework.security.authentication.UsernamePasswordAuthenticationToken;
import org.springframework.security.core.userdetails.UserDetails;
import org.springframework.security.oauth2.common.exceptions.InvalidGrantException;
import org.springframework.security.oauth2.config.annotation.web.configurers.AuthorizationServerEndpointsConfigurer;
import org.springframework.security.oauth2.provider.ClientDetails;
import org.springframework.security.oauth2.provider.OAuth2Authentication;
import org.springframework.security.oauth2.provider.TokenRequest;
import org.springframework.security.oauth2.provider.token.AbstractTokenGranter;

/** {@code grant_type=sms}. No message is sent: a user's phone is their name, and the code is always the same. */
class SmsGranter extends AbstractTokenGranter {
  private final Accounts accounts;

  SmsGranter(AuthorizationServerEndpointsConfigurer endpoints, Accounts accounts) {
    super(endpoints.getTokenServices(), endpoints.getClientDetailsService(), endpoints.getOAuth2RequestFactory(),
        "sms");
    this.accounts = accounts;
  }

  @Override
  protected OAuth2Authentication getOAuth2Authentication(ClientDetails client, TokenRequest request) {
    Map<String, String> parameters = request.getRequestParameters();
    if (!"123456".equals(parameters.get("code"))) {
      throw new InvalidGrantException("Bad credentials");
    }
    UserDetails user = accounts.users().loadUserByUsername(parameters.get("phone"));
    accounts.noteSignIn(user);
    return new OAuth2Authentication(
        getRequestFactory().createOAuth2Request(client, request),
        new UsernamePasswordAuthenticationToken(user, null, user.getAuthorities()));
  }
}
