package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/internal/tools/doctor"
	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
)

const (
	packagedConfig = "/etc/shaperd/shaperd.yaml"

	exitFinding, exitCouldNotLook = 1, 2
)

type doctorFlags struct {
	device, config string
	duration       time.Duration
	passive        bool
}

func newDoctorCommand() *cobra.Command {
	var f doctorFlags
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Say what is wrong with the link, and what to do",
		Long: `Doctor watches this host's DDS traffic for ten seconds, with or without a
running shaperd, and says what is wrong, the evidence, and what to do next. Run
it on the robot while the other host subscribes.

It changes no setting. It pings the subscribers' hosts, and asks running nodes
for the names of their topics. It exits with 0 if all is well, 1 if it found a
problem, and 2 if it could not look.`,
		Example: `  sudo shaperd doctor
  sudo shaperd doctor --interface wlan0 --json`,
		Args: func(cmd *cobra.Command, args []string) error { return couldNotLook(exactly(0)(cmd, args)) },
		RunE: func(cmd *cobra.Command, _ []string) error {
			report, err := f.examine(cmd)
			if err == nil {
				err = show(cmd, report, (*doctor.Report).String)
			}
			if err == nil && !report.Well {
				return exitError{code: exitFinding}
			}
			return couldNotLook(err)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.device, "interface", "", "judge the interface `NAME` (default: the one that is shaped, or carries DDS)")
	flags.Bool("json", false, "print the report as JSON")
	flags.DurationVar(&f.duration, "duration", 10*time.Second, "`TIME` to watch for")
	flags.StringVar(&f.config, "config", "", "with no shaperd running, check the rules in `FILE` (default "+packagedConfig+")")
	flags.BoolVar(&f.passive, "passive", false, "send nothing, at the price of topic names and of most signs of loss and delay")
	_ = cmd.RegisterFlagCompletionFunc("interface", completeInterface) // the flag exists
	cmd.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error { return couldNotLook(explainFlag(cmd, err)) })
	return cmd
}

func couldNotLook(err error) error {
	if err == nil {
		return nil
	}
	return exitError{exitCouldNotLook, err}
}

func (f *doctorFlags) examine(cmd *cobra.Command) (*doctor.Report, error) {
	if f.duration < time.Second || f.duration > 5*time.Minute {
		return nil, errors.New("--duration must be from 1s to 5m")
	}
	socket := socketPath(cmd)
	if f.config == "" && socket == socketapi.DefaultSocket && unix.Access(packagedConfig, unix.R_OK) == nil {
		f.config = packagedConfig
	}
	// Ending in good order withdraws the participant that asks for names.
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	if term.IsTerminal(int(os.Stderr.Fd())) {
		line := fmt.Sprintf("Watching for %v...", f.duration)
		fmt.Fprint(os.Stderr, line)
		defer fmt.Fprintf(os.Stderr, "\r%*s\r", len(line), "")
	}
	seen, err := evidence.Gather(ctx, evidence.Options{Duration: f.duration, Interface: f.device, Ping: !f.passive, Ask: !f.passive}, socket, f.config)
	if err != nil {
		return nil, err
	}
	return doctor.Diagnose(seen, f.device)
}
