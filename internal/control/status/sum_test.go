package status

import (
	"encoding/json"
	"maps"
	"reflect"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// numbered gives each field its own multiple of scale, so that a field which
// is added later and forgotten in a sum fails these tests.
func numbered(scale int) (t Traffic) {
	n := 0
	var fill func(reflect.Value)
	fill = func(v reflect.Value) {
		if v.Kind() == reflect.Struct {
			for _, field := range v.Fields() {
				fill(field)
			}
			return
		}
		n += scale
		v.Set(reflect.ValueOf(n).Convert(v.Type()))
	}
	fill(reflect.ValueOf(&t).Elem())
	return t
}

func TestAddCoversEveryField(t *testing.T) {
	got, want := numbered(2), numbered(3)
	want.QueueDelaySeconds = got.QueueDelaySeconds
	got.Add(numbered(1))
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestReasonsMatchJSON(t *testing.T) {
	drops := numbered(1).Drops
	raw, err := json.Marshal(drops)
	if err != nil {
		t.Fatal(err)
	}
	var want map[string]uint64
	if err := json.Unmarshal(raw, &want); err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(want, maps.Collect(drops.All())); diff != "" {
		t.Error(diff)
	}
	var total uint64
	for _, n := range want {
		total += n
	}
	if got := drops.Total(); got != total {
		t.Errorf("Total() = %d, want %d", got, total)
	}
}
