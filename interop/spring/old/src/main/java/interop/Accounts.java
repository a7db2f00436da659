package interop;

import java.util.List;
import java.util.concurrent.CopyOnWriteArrayList;
import javax.sql.DataSource;
import org.springframework.security.authentication.AuthenticationProvider;
import org.springframework.security.authentication.UsernamePasswordAuthenticationToken;
import org.springframework.security.authentication.dao.DaoAuthenticationProvider;
import org.springframework.security.core.userdetails.UserDetails;
import org.springframework.security.core.userdetails.UserDetailsService;
import org.springframework.security.core.userdetails.jdbc.JdbcDaoImpl;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.RestController;

/** The users of Spring's default tables. It notes each sign-in, since a client may repeat one without a word. */
@RestController
class Accounts {
  private final JdbcDaoImpl users = new JdbcDaoImpl();
  private final List<String> signIns = new CopyOnWriteArrayList<>();

  Accounts(DataSource database) {
    users.setDataSource(database);
  }

  UserDetailsService users() {
    return users;
  }

  AuthenticationProvider passwords() {
    var provider = new DaoAuthenticationProvider() {
      @Override
      protected void additionalAuthenticationChecks(UserDetails user, UsernamePasswordAuthenticationToken typed) {
        super.additionalAuthenticationChecks(user, typed);
        noteSignIn(user);
      }
    };
    provider.setUserDetailsService(users);
    return provider;
  }

  void noteSignIn(UserDetails user) {
    signIns.add(user.getUsername());
  }

  @GetMapping("/sign-ins")
  List<String> signIns() {
    return signIns;
  }
}
