package importer

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/shaper"
)

// participant spells controller c's properties, given as "key=value".
func participant(pairs ...string) string {
	text := "<participant_qos><property><value>"
	for _, pair := range pairs {
		key, value, _ := strings.Cut(pair, "=")
		if !strings.HasPrefix(key, "dds.") {
			key = bucketPrefix + "c.token_bucket." + key
		}
		text += fmt.Sprintf("<element><name>%s</name><value>\n%s\n</value></element>", key, value)
	}
	return text + "</value></property></participant_qos>"
}

func writer(attrs, mode string) string {
	return "<datawriter_qos " + attrs + "><publish_mode>" + mode + "</publish_mode></datawriter_qos>"
}

func profile(attrs string, body ...string) string {
	return "<qos_profile " + attrs + ">" + strings.Join(body, "\n") + "</qos_profile>"
}

func inLibrary(profiles ...string) string {
	return `<qos_library name="L">` + strings.Join(profiles, "\n") + "</qos_library>"
}

const useC = "<flow_controller_name>" + bucketPrefix + "c</flow_controller_name>"

var oneToken = participant("max_tokens=1", "bytes_per_token=1024")

func TestConnextSample(t *testing.T) {
	got := mustImport(t, read(t, "testdata/connext.xml"), "")
	got.wantRate(t, "video", 32*8192*8*100)
	want := shaper.Params{MaxTokens: 256, TokensAdded: 256, BytesPerToken: 1024, Period: 10 * time.Millisecond, Scheduling: shaper.HighestPriority, Scope: shaper.Shared}
	if p := got.Controllers["video"]; p != want {
		t.Errorf("got %+v", p)
	}
	got.want(t, []config.Topic{
		{Match: "/camera/front", Controller: "video", KeepLatest: 1, Priority: 5, MaxAge: time.Second},
		{Match: "Carte_détaillée", Controller: "on_demand", KeepLatest: 1},
		{Match: "/camera/*", Controller: "video", KeepLatest: 1},
	})
	if w := got.Warnings(); len(w) != 2 || !strings.Contains(w[0], "no interface") || !strings.Contains(w[1], "Carte_détaillée") {
		t.Errorf("warnings: %q", w)
	}
}

func TestConnextKeepsTheRate(t *testing.T) {
	for pairs, bytesPerSecond := range map[string]float64{
		"tokens_added_per_period=3 bytes_per_token=1400":                                     3 * 1400,
		"tokens_added_per_period=1 bytes_per_token=1500":                                     1500,
		"tokens_added_per_period=50 max_tokens=7 bytes_per_token=5000":                       7 * 5000,
		"tokens_added_per_period=LENGTH_UNLIMITED max_tokens=2 bytes_per_token=0x10000":      2 * 65536,
		"max_tokens=2 bytes_per_token=1000000":                                               2 * 65536,
		"max_tokens=10 bytes_per_token=8192 " + messageSizeProperty + "=1400":                10 * 1400,
		"max_tokens=1 bytes_per_token=2048 period.nanosec=500000000":                         2048 / 1.5,
		"max_tokens=1 bytes_per_token=2048 period.sec=DURATION_ZERO_SEC period.nanosec=1000": 2048e6,
		"max_tokens=$(N) bytes_per_token=1024":                                               4 * 1024,
	} {
		const variables = "<configuration_variables><value><element><name>N</name><value>4</value></element></value></configuration_variables>"
		mustImport(t, variables+inLibrary(profile(`name="p"`, participant(strings.Fields(pairs)...))), "").wantRate(t, "c", 8*bytesPerSecond)
	}
	for _, sec := range []string{"DDS_DURATION_INFINITE_SEC", "2147483647", "0x7FFFFFFF"} {
		got := mustImport(t, participant("max_tokens=2", "tokens_leaked_per_period=-1", "bytes_per_token=4096", "period.sec="+sec), "")
		if p := got.Controllers["c"]; p.Period != shaper.Infinite || p.MaxTokens != 8 || p.TokensLeaked != shaper.Unlimited {
			t.Errorf("%s: got %+v", sec, p)
		}
	}
}

func TestConnextRules(t *testing.T) {
	two := inLibrary(profile(`name="a"`, oneToken, writer("", useC)), profile(`name="b"`, participant("max_tokens=2"), writer("", useC)))
	for name, tt := range map[string]struct {
		xml, profile string
		topics       []config.Topic
		lost         []string
	}{
		"filters go before the rest, and can exempt": {
			xml:    inLibrary(profile(`name="p"`, oneToken, writer("", useC), writer(`topic_filter="rt/a, B*"`, ""))),
			topics: []config.Topic{{Match: "/a"}, {Match: "B*"}, {Match: "*", Controller: "c", KeepLatest: 1}},
		},
		"snippets and a writer's own base": {
			xml: inLibrary(
				profile(`name="flow"`, oneToken, writer(`name="w"`, useC)),
				profile(`name="urgent"`, "<datawriter_qos><latency_budget><duration><nanosec>5000</nanosec></duration></latency_budget></datawriter_qos>"),
				profile(`name="p" is_default_qos="true"`, `<base_name><element>L::flow</element><element>urgent</element></base_name>`,
					writer(`topic_filter="A" base_name="L::flow::w"`, "<priority>3</priority>"))),
			topics: []config.Topic{{Match: "A", Controller: "c", KeepLatest: 1, Priority: 3}, {Match: "*", Controller: "c", KeepLatest: 1, LatencyBudget: 5000}},
		},
		"two profiles for all topics": {xml: two, lost: []string{`"L::a" names no topic for controller c;`, `"L::b" names no topic for controller c_2;`}},
		"one of them chosen":          {xml: two, profile: "L::b", topics: []config.Topic{{Match: "*", Controller: "c", KeepLatest: 1}}},
		"an application's writer": {
			xml:    inLibrary(profile(`name="p"`, oneToken)) + `<data_writer name="w" topic_ref="D::T">` + writer("", useC) + "</data_writer>",
			topics: []config.Topic{{Match: "T", Controller: "c", KeepLatest: 1}},
		},
		"a cycle": {
			xml:    inLibrary(profile(`name="a" base_name="b" is_default_qos="true"`, oneToken, writer(`topic_filter="A"`, useC)), profile(`name="b" base_name="a"`)),
			topics: []config.Topic{{Match: "A", Controller: "c", KeepLatest: 1}}, lost: []string{"leads back to itself"},
		},
		"losses": {
			xml: inLibrary(profile(`name="p" base_name="Other::q"`, participant("max_tokens=1", "max_token=2", bucketPrefix+"d.token_bucket.max_tokens=$(X)"),
				writer(`topic_filter="A?"`, useC),
				writer(`topic_filter="B"`, useC+"<kind>SYNCHRONOUS_PUBLISH_MODE_QOS</kind>"),
				writer(`topic_filter="C"`, "<flow_controller_name>mine</flow_controller_name>"),
				writer(`topic_filter="D"`, useC+"<priority>PUBLICATION_PRIORITY_AUTOMATIC</priority>"))),
			topics: []config.Topic{{Match: "D", Controller: "c", KeepLatest: 1}},
			lost:   []string{`"Other::q" is not in this file`, "unknown property", `"$(X)"`, `"A?"`, "synchronous", `"mine"`, "AUTOMATIC"},
		},
	} {
		t.Run(name, func(t *testing.T) { mustImport(t, tt.xml, tt.profile).want(t, tt.topics, tt.lost...) })
	}
}

func TestConnextDerivedProfileOverrides(t *testing.T) {
	got := mustImport(t, inLibrary(profile(`name="a"`, oneToken), profile(`name="b" base_name="L::a"`, participant("max_tokens=9"))), "")
	got.wantRate(t, "c", 9*1024*8)
}

func TestLargestOutputLoads(t *testing.T) {
	var body []string
	for i := range 600 {
		name := fmt.Sprint(i, strings.Repeat(`"`, 240))
		body = append(body, profile(fmt.Sprintf(`name="p%d" base_name='x%s'`, i, name),
			participant(bucketPrefix+name+".bytes_per_token=99999", bucketPrefix+name+".max_tokens=1"),
			writer("topic_filter='"+name+"'", "<flow_controller_name>FIXED_RATE_FLOW_CONTROLLER_NAME</flow_controller_name>")))
	}
	if got := mustImport(t, inLibrary(body...), ""); len(got.Topics) != maxRules || len(got.Lost) != maxLost+1 {
		t.Errorf("%d topics, %d lost", len(got.Topics), len(got.Lost))
	}
}

func TestAProfileNamedAfterATopicIsForThatTopicAlone(t *testing.T) {
	writer := func(filter, controller string) string {
		return `<datawriter_qos ` + filter + `><history><depth>3</depth></history><publish_mode><flow_controller_name>` +
			controller + `_FLOW_CONTROLLER_NAME</flow_controller_name></publish_mode></datawriter_qos></qos_profile>`
	}
	image := `<qos_profile name="rt/camera/image">` + writer("", "ON_DEMAND")
	imageRule := config.Topic{Match: "/camera/image", Controller: "on_demand", KeepLatest: 3}
	mustImport(t, image, "").want(t, []config.Topic{imageRule})

	all := `<qos_library name="L"><qos_profile name="all" is_default_qos="true">` + writer(`topic_filter="rt/camera/*"`, "FIXED_RATE") +
		image + `<qos_profile name="rr/mapReply" base_name="L::rt/camera/image"/></qos_library>`
	mustImport(t, all, "").want(t, []config.Topic{
		imageRule, {Match: "rr/mapReply", Controller: "on_demand", KeepLatest: 3}, {Match: "/camera/*", Controller: "fixed_rate", KeepLatest: 3},
	})
	mustImport(t, all, "rt/camera/image").want(t, []config.Topic{imageRule})
}
