// Shaperd shapes the DDS traffic that leaves a host. See "shaperd help".
package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/internal/support/safetext"
)

func main() {
	err := newRootCommand().Execute()
	if err == nil {
		return
	}
	exit, ok := errors.AsType[exitError](err)
	if !ok {
		exit = exitError{1, err}
	}
	if exit.cause != nil {
		fmt.Fprintln(os.Stderr, "shaperd:", safetext.Escape(strings.ReplaceAll(strings.TrimSpace(exit.Error()), "\n", "; ")))
	}
	os.Exit(exit.code)
}

// An exitError ends the program with a code of its own. With no cause, all has been said.
type exitError struct {
	code  int
	cause error
}

func (e exitError) Error() string { return fmt.Sprint(e.cause) }

func newRootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := group(&cobra.Command{
		Use:   "shaperd",
		Short: "Shape the DDS and ROS 2 traffic that leaves this host",
		Long: `shaperd takes the RTPS traffic of unmodified DDS and ROS 2 nodes on its way
out, cuts it to size and paces it, so that a slow or lossy link carries fresh,
complete samples.`,
		Example: `  sudo shaperd doctor
  sudo shaperd run --interface wlan0
  sudo shaperd top`,
		Version:       buildVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	},
		newDoctorCommand(),
		newRunCommand(),
		newStatusCommand(),
		newTopCommand(),
		newTriggerCommand(),
		newReloadCommand(),
		newControllerCommand(),
		newPollCommand(),
		newCheckCommand(),
		newInspectCommand(),
		newImportCommand(),
		newCleanCommand(),
		newVersionCommand(),
		newManCommand(),
	)
	root.SetVersionTemplate("shaperd {{.Version}}\n")
	root.SetFlagErrorFunc(explainFlag)
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		group(completion)
	}
	root.PersistentFlags().String("socket", "", "`PATH` of the control socket (default $SHAPERD_SOCKET, or "+socketapi.DefaultSocket+")")
	return root
}

func socketPath(cmd *cobra.Command) string {
	return cmp.Or(cmd.Flag("socket").Value.String(), os.Getenv("SHAPERD_SOCKET"), socketapi.DefaultSocket)
}

func client(cmd *cobra.Command) *socketapi.Client { return socketapi.NewClient(socketPath(cmd)) }
