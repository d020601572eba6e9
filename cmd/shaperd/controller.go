package main

import (
	"fmt"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/tools/view"
)

func newTriggerCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "trigger CONTROLLER",
		Short:             "Replenish a flow controller once",
		Args:              exactly(1),
		ValidArgsFunction: completeController,
		RunE:              func(cmd *cobra.Command, args []string) error { return client(cmd).Trigger(cmd.Context(), args[0]) },
	}
}

func newControllerCommand() *cobra.Command {
	cmd := group(&cobra.Command{Use: "controller", Short: "Read or change a flow controller's parameters"},
		&cobra.Command{
			Use:               "get [CONTROLLER]",
			Short:             "Show one controller, or list all",
			Args:              between(0, 1),
			ValidArgsFunction: completeController,
			RunE:              getController,
		},
		&cobra.Command{
			Use:               "set CONTROLLER KEY=VALUE...",
			Short:             "Change parameters until the next reload",
			Long:              "Change parameters until the next reload or reboot: a restart keeps them.\nKeys and values are as in the config.",
			Example:           "  shaperd controller set telemetry tokens_added_per_period=20 period=10ms",
			Args:              between(2, math.MaxInt),
			ValidArgsFunction: completeController,
			RunE:              setController,
		})
	cmd.PersistentFlags().Bool("json", false, "print JSON")
	return cmd
}

func getController(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		all, err := client(cmd).Controllers(cmd.Context())
		if err != nil {
			return err
		}
		return show(cmd, all, view.Controllers)
	}
	c, err := client(cmd).Controller(cmd.Context(), args[0])
	if err != nil {
		return err
	}
	return show(cmd, c, view.Controller)
}

func setController(cmd *cobra.Command, args []string) error {
	params := map[string]string{}
	for _, arg := range args[1:] {
		key, value, ok := strings.Cut(arg, "=")
		if !ok {
			return fmt.Errorf("%q is not KEY=VALUE, such as period=10ms", arg)
		}
		if _, twice := params[key]; twice {
			return fmt.Errorf("%s is given twice", key)
		}
		params[key] = value
	}
	c, err := client(cmd).SetController(cmd.Context(), args[0], params)
	if err != nil {
		return err
	}
	return show(cmd, c, view.Controller)
}
