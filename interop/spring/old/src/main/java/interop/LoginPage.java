package interop;

import org.springframework.context.annotation.Configuration;
import org.springframework.security.config.annotation.authentication.builders.AuthenticationManagerBuilder;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.config.annotation.web.configuration.WebSecurityConfigurerAdapter;

/** Spring's own form, in front of {@code /oauth/authorize}. */
@Configuration(proxyBeanMethods = false)
class LoginPage extends WebSecurityConfigurerAdapter {
  private final Accounts accounts;

  LoginPage(Accounts accounts) {
    this.accounts = accounts;
  }

  @Override
  protected void configure(AuthenticationManagerBuilder builder) {
    builder.authenticationProvider(accounts.passwords());
  }

  @Override
  protected void configure(HttpSecurity http) throws Exception {
    http.authorizeRequests().antMatchers("/sign-ins", "/error").permitAll().anyRequest().authenticated();
    http.formLogin().and().csrf().disable();
  }
}
