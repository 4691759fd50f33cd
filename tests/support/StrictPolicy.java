import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses small segments, as some hosted brokers do. */
public class StrictPolicy implements CreateTopicPolicy {
    @Override
    public void validate(RequestMetadata request) {
        String bytes = request.configs().get("segment.bytes");
        if (bytes != null && Long.parseLong(bytes) < 50 << 20) {
            throw new PolicyViolationException("segments must have at least 50 MiB");
        }
    }

    @Override
    public void configure(Map<String, ?> configs) {}

    @Override
    public void close() {}
}
