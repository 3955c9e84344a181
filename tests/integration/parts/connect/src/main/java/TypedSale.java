import java.math.BigDecimal;
import java.time.Instant;
import java.util.Map;
import org.apache.kafka.common.config.ConfigDef;
import org.apache.kafka.connect.data.*;
import org.apache.kafka.connect.source.SourceRecord;
import org.apache.kafka.connect.transforms.Transformation;

/** Gives a line of CSV the types that a database's connector would, for Connect's own converter to write. */
public class TypedSale implements Transformation<SourceRecord> {
    static final Schema KEY = SchemaBuilder.struct().field("store", Schema.INT32_SCHEMA).build();
    static final Schema SALE = SchemaBuilder.struct()
        .field("sold_at", Timestamp.SCHEMA)
        .field("price", Decimal.schema(2))
        .field("brand", Schema.STRING_SCHEMA)
        .field("promo", Schema.BOOLEAN_SCHEMA)
        .field("units", Schema.OPTIONAL_FLOAT64_SCHEMA)
        .build();

    public SourceRecord apply(SourceRecord line) {
        String[] cells = ((String) line.value()).split(",");
        Struct key = new Struct(KEY).put("store", Integer.valueOf(cells[0]));
        Struct sale = new Struct(SALE)
            .put("price", new BigDecimal(cells[1]).setScale(2))
            .put("brand", cells[2])
            .put("promo", Boolean.valueOf(cells[3]))
            .put("units", cells[4].equals("None") ? null : Double.valueOf(cells[4]))
            .put("sold_at", java.util.Date.from(Instant.parse(cells[5])));
        return line.newRecord(line.topic(), null, KEY, key, SALE, sale, null);
    }

    public ConfigDef config() { return new ConfigDef(); }
    public void configure(Map<String, ?> options) {}
    public void close() {}
}
