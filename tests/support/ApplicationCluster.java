import java.util.Arrays;
import org.apache.flink.client.deployment.application.ApplicationClusterEntryPoint;
import org.apache.flink.client.program.PackagedProgram;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.GlobalConfiguration;
import org.apache.flink.runtime.entrypoint.ClusterEntrypoint;
import org.apache.flink.runtime.resourcemanager.StandaloneResourceManagerFactory;

/** A JobManager in application mode, as on Kubernetes. Arguments: Flink's folder of settings, a main class, its own. */
public class ApplicationCluster extends ApplicationClusterEntryPoint {
  ApplicationCluster(Configuration settings, PackagedProgram program) {
    super(settings, program, StandaloneResourceManagerFactory.getInstance());
  }

  public static void main(String[] arguments) throws Exception {
    Configuration settings = GlobalConfiguration.loadConfiguration(arguments[0]);
    PackagedProgram program =
        PackagedProgram.newBuilder()
            .setConfiguration(settings)
            .setEntryPointClassName(arguments[1])
            .setArguments(Arrays.copyOfRange(arguments, 2, arguments.length))
            .build();
    configureExecution(settings, program);
    ClusterEntrypoint.runClusterEntrypoint(new ApplicationCluster(settings, program));
  }
}
