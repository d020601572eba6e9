package main

import (
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/pprof"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/control/daemon"
	"github.com/shaperd/shaperd/internal/control/service"
	"github.com/shaperd/shaperd/internal/support/logging"
)

type runFlags struct {
	configFlags
	observe           bool
	logLevel, profile string
}

func newRunCommand() *cobra.Command {
	var f runFlags
	cmd := &cobra.Command{
		Use:   "run [--interface NAME | --config FILE]",
		Short: "Shape traffic until stopped",
		Long: `Shape traffic until SIGTERM or SIGINT, then send what is queued and detach.
SIGHUP reads the config file again. An interface that the file names is waited
for if it is absent. The control socket appears once traffic is being shaped.

With neither flag it watches for up to five seconds, and shapes the interface
that carries DDS. If none does, or several, it lists them and exits.`,
		Example: `  sudo shaperd run --interface wlan0
  sudo shaperd run --interface eth0 --rate 20mbit
  shaperd run --config relays.yaml --socket "$XDG_RUNTIME_DIR/shaperd.sock"`,
		Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	f.register(cmd)
	flags.BoolVar(&f.observe, "observe", false, "measure and name the traffic, and change nothing")
	addStateDirFlag(cmd)
	flags.StringVar(&f.logLevel, "log-level", "info", "least `LEVEL` to log: debug, info, warn or error")
	flags.StringVar(&f.profile, "cpu-profile", "", "write a CPU profile to `FILE`")
	flags.Lookup("cpu-profile").Hidden = true
	return cmd
}

func (f *runFlags) run(cmd *cobra.Command) error {
	var level slog.Level
	if level.UnmarshalText([]byte(f.logLevel)) != nil {
		return fmt.Errorf("--log-level %q is not debug, info, warn or error", f.logLevel)
	}
	log := logging.New(os.Stderr, level)
	if f.file == "" && len(f.interfaces) == 0 {
		if err := f.pick(cmd); err != nil {
			return err
		}
		log.Info("chose the interface that carries DDS", "interface", f.interfaces[0])
	}
	cfg, load, err := f.resolve(cmd)
	if err != nil {
		return err
	}
	if f.profile != "" {
		stop, err := profileCPU(f.profile)
		if err != nil {
			return fmt.Errorf("--cpu-profile: %w", err)
		}
		defer stop()
	}

	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	signal.Ignore(syscall.SIGPIPE) // a log that nobody reads must not end the daemon
	return service.Run(ctx, service.Options{
		Socket: socketPath(cmd), Config: cfg, Load: load, Log: log,
		Attach: func(load service.Loader) (service.Daemon, error) {
			return daemon.New(daemon.Options{
				Config: cfg, Load: load, Observe: f.observe, WaitForInterface: f.file != "",
				StateDir: stateDir(cmd), Socket: socketPath(cmd), Version: buildVersion(), Log: log,
			})
		},
	})
}

// pick names the interface that carries DDS, as if --interface had.
func (f *runFlags) pick(cmd *cobra.Command) error {
	// A mistake in another flag is told without the wait.
	f.interfaces = []string{"any"}
	_, err := f.fromFlags(cmd)
	if err == nil {
		f.interfaces[0], err = pickInterface(cmd.Context())
	}
	return err
}

func profileCPU(path string) (stop func(), err error) {
	out, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	if err := pprof.StartCPUProfile(out); err != nil {
		out.Close()
		return nil, err
	}
	return func() { pprof.StopCPUProfile(); out.Close() }, nil
}
