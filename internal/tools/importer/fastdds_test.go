package importer

import (
	"fmt"
	"testing"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/shaper"
)

func descriptor(body string) string {
	return "<flow_controller_descriptor><name>c</name>" + body + "</flow_controller_descriptor>"
}

func TestFastDDSSample(t *testing.T) {
	got := mustImport(t, read(t, "testdata/fastdds.xml"), "")
	got.wantRate(t, "radio", 262144*8*10)
	if p := got.Controllers["radio"]; p.Scope != shaper.Shared || p.Scheduling != shaper.HighestPriority || p.MaxTokens != p.TokensAdded {
		t.Errorf("got %+v", p)
	}
	got.want(t, []config.Topic{{Match: "/points", Controller: "radio", KeepLatest: 1}, {Match: "/odom", Controller: "radio", KeepLatest: 1, Priority: 20}}, "bandwidth_reservation")
}

func TestFastDDSKeepsTheRate(t *testing.T) {
	for _, size := range []int{1, 300, 1024, 1500, 65000, 1<<31 - 1} {
		for _, ms := range []int{1, 7, 1000} {
			text := descriptor(fmt.Sprintf("<max_bytes_per_period>%d</max_bytes_per_period><period_ms>%d</period_ms>", size, ms))
			mustImport(t, text, "").wantRate(t, "c", 8000*float64(size)/float64(ms))
		}
	}
	mustImport(t, descriptor("<max_bytes_per_period>4096</max_bytes_per_period>"), "").wantRate(t, "c", 4096*80)
	if p := mustImport(t, descriptor(""), "").Controllers["c"]; p.TokensAdded != shaper.Unlimited || p.MaxTokens != shaper.Unlimited {
		t.Errorf("no limit became %+v", p)
	}
}

func TestFastDDSWriters(t *testing.T) {
	const qos = "<qos><publishMode><flow_controller_name>c</flow_controller_name></publishMode></qos>"
	text := descriptor("<sender_thread/>") +
		`<publisher profile_name="all" is_default_profile="true">` + qos + `</publisher>
		<publisher profile_name="p"><topic><name>Square</name></topic>` + qos + `</publisher>
		<publisher profile_name="/free"/>
		<publisher profile_name="nameless">` + qos + `</publisher>`
	want := []config.Topic{{Match: "Square", Controller: "c", KeepLatest: 1}, {Match: "/free"}, {Match: "*", Controller: "c", KeepLatest: 1}}
	mustImport(t, text, "").want(t, want, "sender_thread", `"nameless" names no topic`)
	mustImport(t, text, "nameless").want(t, want, "sender_thread", `"all" names no topic`)
}

func TestFastDDSThroughputController(t *testing.T) {
	const limit = "<throughputController><bytesPerPeriod>%d</bytesPerPeriod><periodMillisecs>10</periodMillisecs></throughputController>"
	got := mustImport(t, fmt.Sprintf(`<participant profile_name="robot" is_default_profile="true"><rtps>`+limit+`</rtps></participant>
		<publisher profile_name="/scan">`+limit+`</publisher><publisher profile_name="w" is_default_profile="true"/>`, 8192, 2048), "")
	got.wantRate(t, "robot", 8192*800)
	got.wantRate(t, "scan", 2048*800)
	got.want(t, []config.Topic{{Match: "/scan", Controller: "scan", KeepLatest: 1}, {Match: "*", Controller: "robot", KeepLatest: 1}})
}
