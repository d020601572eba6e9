package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/tools/importer"
)

func newImportCommand() *cobra.Command {
	var profile string
	cmd := &cobra.Command{
		Use:   "import XML",
		Short: "Make a config from Connext or Fast DDS flow controller profiles",
		Long: `Import prints a config with the flow controllers of a Connext or Fast DDS XML
file, at the rates that they had there, and a rule for each topic that uses one.
What has no equivalent is listed at the end of the config and on standard error.

A token here is one packet, so larger ones are split into tokens of 1024 bytes, at
the same rate for full packets. Each controller gets scope: shared. A writer's
history depth becomes keep_latest, and its lifespan max_age. With no history given
that is keep_latest: 1; if your node sets a depth in its code, write that instead.

Connext: token_bucket properties become controllers. A topic_filter, a topic_ref
or a profile named after a topic (rt/scan) becomes a rule. The profile with
is_default_qos gives the rule for "*". Bases in other files, the built-in profiles
and controllers made in code are not read.

Fast DDS: each flow_controller_descriptor or throughputController becomes a
controller, and each writer profile that names a topic a rule. Priorities become
10 minus their value. The default profile gives the rule for "*".

The file may be up to 8 MiB; 256 controllers and 500 topics are imported. The
mapping follows the vendors' manuals and has not been compared with a running Connext.`,
		Example: "  shaperd import USER_QOS_PROFILES.xml > shaperd.yaml",
		Args:    exactly(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			f, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer f.Close()
			result, err := importer.Import(f, profile)
			if err != nil {
				return listed(cmd, fmt.Errorf("%s: %w", args[0], err), args[0]+" gives no config")
			}
			if _, err := cmd.OutOrStdout().Write(result.YAML); err != nil {
				return err
			}
			for _, lost := range result.Lost {
				fmt.Fprintln(cmd.ErrOrStderr(), "not carried over:", lost)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&profile, "profile", "", "import only this Connext `profile`, or apply this Fast DDS writer profile to all topics")
	return cmd
}
