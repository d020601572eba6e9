package pipeline

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/core/admission"
	"github.com/shaperd/shaperd/internal/core/agenda"
	"github.com/shaperd/shaperd/internal/core/backlog"
	"github.com/shaperd/shaperd/internal/core/egress"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/reliability"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/core/sealed"
	"github.com/shaperd/shaperd/internal/core/store"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/shaper"
)

// Options are what a pipeline works with for as long as it lasts.
type Options struct {
	Port      packet.Port
	Directory roster.Directory
	Polls     *poll.Table
	Observe   bool // count, and send nothing
	Clock     func() time.Duration
	Log       *slog.Logger
	// FlatOut, if set, is called with true for each turn while the pipeline sends as
	// fast as it can, and with false before it next sleeps. A reader on the same core
	// must get its share of it meanwhile, or its socket overflows.
	FlatOut func(bool)
}

// Settings are the parts of a pipeline that a reload may change.
type Settings struct {
	Config *config.Config
	// Interface names the port and gives its rate and MTU. A relay's rate of 0
	// is no limit, where an interface's follows the link.
	Interface  config.Interface
	Relay      bool
	Controller string // a relay's, for the topics that name none
	Memory     int    // this port's share of limits.memory
}

// A Pipeline shapes the traffic of one port.
type Pipeline struct {
	options  Options
	settings Settings
	requests chan func()
	stopped  chan struct{}
	state    state
	streak   int // bytes sent since the last sleep
	// When the hook's lease was last renewed, and idle state last swept.
	renewed, swept time.Duration
	renewAt        time.Duration // at the latest
	// How many frames have been read, and had been at the last tick.
	frames, framesAtTick uint64
	hearing              hearing
	countedAt            uint64 // frames, when the lost ones were last counted

	intake    intake.Intake
	sorter    sealed.Sorter
	agenda    agenda.Agenda
	meters    meter.Set
	scheduler *shaper.Scheduler
	paths     *path.Table
	roster    *roster.Roster
	admission *admission.Admission
	protocol  *reliability.Machine
	store     *store.Store
	backlog   *backlog.Backlog
	egress    *egress.Egress
}

// New returns a pipeline that diverts nothing until its first turn.
func New(o Options, s Settings) (*Pipeline, error) {
	now, ledger := o.Clock(), o.Port.Ledger()
	p := &Pipeline{
		options: o, requests: make(chan func(), 16), stopped: make(chan struct{}), renewed: -packet.RenewEvery, swept: now,
		scheduler: shaper.New(shaper.Rate{}), store: store.New(ledger, o.Clock),
	}
	p.paths = path.NewTable(o.Port, p.scheduler, o.Log)
	p.roster = roster.New(o.Directory, p.paths, &p.meters)
	p.protocol = reliability.New(&p.agenda, ledger != nil)
	p.backlog = backlog.New(p.store, p.protocol, &p.agenda)
	p.egress = egress.New(egress.Parts{
		Port: o.Port, Scheduler: p.scheduler, Paths: p.paths, Roster: p.roster, Protocol: p.protocol,
		Backlog: p.backlog, Agenda: &p.agenda, Meters: &p.meters, KernelFragments: s.Relay,
	})
	p.admission = admission.New(admission.Parts{
		Roster: p.roster, Protocol: p.protocol, Backlog: p.backlog, Agenda: &p.agenda, Bypass: p.egress, Polls: o.Polls, Gate: o.Port.Gate(),
	})
	p.protocol.Connect(p.backlog, p.egress)
	if err := p.Configure(s); err != nil || ledger == nil || o.Observe {
		return p, err
	}
	for _, c := range ledger.Inherited() {
		if w := p.roster.Writer(now, c.Writer); w != nil {
			w.TakenApart()
			p.backlog.History(w).Inherit(c)
		}
	}
	return p, nil
}

// Configure applies new settings, and keeps all that is queued as far as it
// fits in memory. Outside New it must be called through Do.
func (p *Pipeline) Configure(s Settings) error {
	for name, params := range s.Config.Controllers {
		if err := params.Validate(); err != nil {
			return fmt.Errorf("controller %s: %w", name, err)
		}
	}
	now, memory := p.options.Clock(), p.settings.Memory
	p.settings = s
	if err := p.egress.SetControllers(now, s.Config.Controllers); err != nil {
		return err
	}
	p.egress.SetLimits(now, s.Config.Topics)
	if s.Memory != memory {
		p.store.Resize(s.Memory - p.intake.Resize(s.Memory))
		p.backlog.Fit(now)
	}
	p.paths.Configure(now, s.Config, s.Interface, !s.Relay && !p.options.Observe)
	p.reconfigure(now)
	return nil
}

// reconfigure derives everything that follows from the settings and the link.
func (p *Pipeline) reconfigure(now time.Duration) {
	cfg := p.settings.Config
	byRule := slices.ContainsFunc(cfg.Topics, func(t config.Topic) bool {
		return t.Polled || t.Controller != "" && t.Controller != cfg.Topic("").Controller
	})
	nameMatters := func() bool { return p.state == running && !p.options.Observe && (byRule || p.options.Polls.Any()) }
	p.roster.Configure(now, roster.Rules{
		Config: cfg, Controller: p.settings.Controller, NameMatters: nameMatters,
		DropUnread: cfg.Discovery.DropUnread && !p.settings.Relay, // a relay does not see who is beyond it
	})
	p.applyChanges(now)
	for s := range p.roster.Streams() {
		p.backlog.Reconsider(s)
	}
}

// Trigger replenishes a controller once. It must be called through Do.
func (p *Pipeline) Trigger(name string) {
	if c := p.egress.Controller(name); c != nil {
		c.Trigger(p.options.Clock())
	}
}
