import java.lang.reflect.Field;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.util.Arrays;

/**
 * Runs the main class that is its first argument, with every server on loopback.
 *
 * <p>Beam's servers ask for no login, listen on the wildcard address, and have no setting against that. So this makes
 * loopback the address that Java gives for the wildcard.
 */
public class OnLoopback {
  public static void main(String[] arguments) throws Exception {
    Field provider = InetAddress.class.getDeclaredField("impl");
    provider.setAccessible(true);
    Object addresses = provider.get(null);
    Field wildcard = addresses.getClass().getDeclaredField("anyLocalAddress");
    wildcard.setAccessible(true);
    wildcard.set(addresses, InetAddress.getLoopbackAddress());
    if (!new InetSocketAddress(0).getAddress().isLoopbackAddress()) {
      throw new IllegalStateException("this Java cannot keep Beam's ports on loopback");
    }
    Object rest = Arrays.copyOfRange(arguments, 1, arguments.length);
    Class.forName(arguments[0]).getMethod("main", String[].class).invoke(null, rest);
  }
}
