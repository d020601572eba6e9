package importer

import (
	"cmp"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
)

func TestHistoryAndLifespan(t *testing.T) {
	for name, tt := range map[string]struct {
		topic, history, lifespan string
		depth                    int
		age                      time.Duration
		lost                     []string
	}{
		"silent":             {depth: 1},
		"keep last":          {history: "<kind>KEEP_LAST</kind><depth>7</depth>", depth: 7},
		"long spelling":      {history: "<kind>DDS_KEEP_LAST_HISTORY_QOS</kind>", depth: 1},
		"depth alone":        {history: "<depth>3</depth>", depth: 3},
		"keep all":           {history: "<kind>KEEP_ALL</kind><depth>7</depth>", lost: []string{"KEEP_ALL"}},
		"bad depth":          {history: "<depth>0</depth>", lost: []string{`depth "0"`}},
		"events, silent":     {topic: "rt/tf", lost: []string{"set by its node"}},
		"events, with depth": {topic: "rt/tf", history: "<depth>100</depth>", depth: 100},
		"lifespan":           {lifespan: "<sec>1</sec><nanosec>500000000</nanosec>", depth: 1, age: 1500 * time.Millisecond},
		"endless lifespan":   {lifespan: "<sec>DURATION_INFINITY</sec>", depth: 1},
		"largest lifespan":   {lifespan: "<sec>2147483647</sec>", depth: 1},
		"bad lifespan":       {lifespan: "<sec>soon</sec>", depth: 1, lost: []string{"lifespan"}},
	} {
		topic := cmp.Or(tt.topic, "rt/a")
		lifespan := "<lifespan><duration>" + tt.lifespan + "</duration></lifespan>"
		for vendor, text := range map[string]string{
			"Fast DDS": descriptor("") + `<data_writer profile_name="` + topic + `"><topic><historyQos>` + tt.history + "</historyQos></topic><qos>" +
				lifespan + "<publishMode><flow_controller_name>c</flow_controller_name></publishMode></qos></data_writer>",
			"Connext": inLibrary(
				profile(`name="base"`, oneToken, "<datawriter_qos><history>"+tt.history+"</history>"+lifespan+"</datawriter_qos>"),
				profile(`name="p" base_name="base"`, writer(`topic_filter="`+topic+`"`, useC))),
		} {
			t.Run(vendor+"/"+name, func(t *testing.T) {
				mustImport(t, text, "").want(t, []config.Topic{{Match: topic[2:], Controller: "c", KeepLatest: tt.depth, MaxAge: tt.age}}, tt.lost...)
			})
		}
	}
}

func TestBuiltinProfileHidesItsHistory(t *testing.T) {
	const strict = `name="p" base_name="BuiltinQosLib::Generic.StrictReliable"`
	mustImport(t, inLibrary(profile(strict, oneToken, writer("", useC))), "").
		want(t, []config.Topic{{Match: "*", Controller: "c"}}, "StrictReliable")
	own := "<datawriter_qos><history><kind>KEEP_LAST_HISTORY_QOS</kind><depth>4</depth></history><publish_mode>" + useC + "</publish_mode></datawriter_qos>"
	mustImport(t, inLibrary(profile(strict, oneToken, own)), "").
		want(t, []config.Topic{{Match: "*", Controller: "c", KeepLatest: 4}})
}
