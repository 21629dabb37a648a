import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Forbids two settings, as a provider may, on topics whose names start with "strict". */
public class StrictPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        for (String name : new String[] {"segment.ms", "message.timestamp.type"}) {
            if (request.topic().startsWith("strict") && request.configs().containsKey(name)) {
                throw new PolicyViolationException("A setting is not allowed here.");
            }
        }
    }

    public void configure(Map<String, ?> configs) {}

    public void close() {}
}
