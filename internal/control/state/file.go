package state

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/support/statefile"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/shaper"
)

const (
	// version covers the snapshot and its journal. A key that an older daemon may
	// ignore needs no new one.
	version = 1
	// maxFile is above the largest snapshot of a full poll table.
	maxFile = 32 << 20
)

// An Override is a controller that was changed at run time.
type Override struct {
	Configured, Changed shaper.Params
}

// A file is NAME.state, as JSON.
type file struct {
	header
	Boot        string              `json:"boot_id"`
	Controllers map[string]override `json:"controllers,omitempty"`
	poll.Snapshot
}

// A header is what every version has.
type header struct {
	Version int `json:"shaperd_state"`
}

type override struct {
	Configured params `json:"configured"`
	Changed    params `json:"changed"`
}

type params struct {
	Scope         string        `json:"scope"`
	Scheduling    string        `json:"scheduling"`
	MaxTokens     int64         `json:"max_tokens"`
	TokensAdded   int64         `json:"tokens_added_per_period"`
	TokensLeaked  int64         `json:"tokens_leaked_per_period"`
	Period        time.Duration `json:"period_ns"`
	BytesPerToken int64         `json:"bytes_per_token"`
}

func newFile(boot string, polls poll.Snapshot, overrides map[string]Override) *file {
	f := &file{header{version}, boot, map[string]override{}, polls}
	for name, o := range overrides {
		f.Controllers[name] = override{storedParams(o.Configured), storedParams(o.Changed)}
	}
	return f
}

func (f *file) empty() bool { return len(f.Polls) == 0 && len(f.Controllers) == 0 }

func (f *file) write(path string) error {
	if f.empty() {
		return statefile.Remove(path)
	}
	data, err := json.Marshal(f)
	if err != nil {
		return err
	}
	return statefile.Write(path, append(data, '\n'))
}

func readFile(path string) (*file, error) {
	data, err := statefile.Read(path, maxFile)
	if err != nil {
		return nil, err
	}
	f := new(file)
	switch err = json.Unmarshal(data, &f.header); {
	case err != nil:
	case f.Version > version:
		return nil, fmt.Errorf("a newer shaperd wrote it: its format is version %d, and this one reads %d", f.Version, version)
	case f.Version < 1:
		err = errors.New("it states no version")
	default:
		err = json.Unmarshal(data, f)
	}
	if err != nil {
		return nil, fmt.Errorf("damaged: %w", err)
	}
	return f, nil
}

func (f *file) overrides() (map[string]Override, error) {
	overrides := map[string]Override{}
	for name, o := range f.Controllers {
		configured, changed := o.Configured.parse(), o.Changed.parse()
		if err := changed.Validate(); err != nil {
			return nil, fmt.Errorf("controller %q: %w", name, err)
		}
		overrides[name] = Override{configured, changed}
	}
	return overrides, nil
}

func storedParams(p shaper.Params) params {
	return params{p.Scope.String(), p.Scheduling.String(), p.MaxTokens, p.TokensAdded, p.TokensLeaked, p.Period, p.BytesPerToken}
}

func (p params) parse() shaper.Params {
	return shaper.Params{
		Scope:      named(p.Scope, shaper.PerDestination, shaper.Shared),
		Scheduling: named(p.Scheduling, shaper.EDF, shaper.RoundRobin, shaper.HighestPriority),
		MaxTokens:  p.MaxTokens, TokensAdded: p.TokensAdded, TokensLeaked: p.TokensLeaked, Period: p.Period, BytesPerToken: p.BytesPerToken,
	}
}

// named returns the value of that name, or else one that Validate refuses.
func named[T interface {
	~int
	fmt.Stringer
}](name string, values ...T) T {
	if i := slices.IndexFunc(values, func(v T) bool { return v.String() == name }); i >= 0 {
		return values[i]
	}
	return -1
}
