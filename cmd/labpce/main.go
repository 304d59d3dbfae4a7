// Command labpce is a PCE for labs: it plays a YAML scenario to one PCC and
// prints the reports it gets. See docs/labpce.md.
package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/pcep"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := newCommand().ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "labpce:", err)
		os.Exit(1)
	}
}

func newCommand() *cobra.Command {
	var (
		listen, headend string
		check           bool
		options         labpce.Options
	)
	cmd := &cobra.Command{
		Use:   "labpce [flags] SCENARIO.yaml",
		Short: "Play a scenario of SR Policies to a PCC and print its reports",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("name one scenario file; see labpce --help")
			}
			return nil
		},
		SilenceUsage:  true,
		SilenceErrors: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			scenario, err := labpce.Load(args[0])
			if err != nil {
				return err
			}
			if headend != "" {
				address, err := netip.ParseAddr(headend)
				if err != nil {
					return fmt.Errorf("--headend: %q is not an IP address", headend)
				}
				scenario.Headend.Addr = address.WithZone("")
			}
			if options.Timeout <= 0 {
				return errors.New("--timeout must be above zero")
			}
			if check {
				fmt.Fprintf(cmd.OutOrStdout(), "%s: %d steps, no mistakes\n", args[0], len(scenario.Steps))
				return nil
			}
			listener, err := labpce.Listen(listen)
			if err != nil {
				return err
			}
			defer listener.Close()
			options.In, options.Out = cmd.InOrStdin(), cmd.OutOrStdout()
			return labpce.Play(cmd.Context(), listener, scenario, options)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&listen, "listen", fmt.Sprint(":", pcep.Port), "`address:port` to listen on")
	flags.StringVar(&headend, "headend", "", "the PCC's headend `address`, in place of the scenario's")
	flags.DurationVar(&options.Timeout, "timeout", labpce.DefaultTimeout, "how long to wait for an answer or an expected state")
	flags.BoolVar(&options.Stay, "stay", false, "keep the session after the last step, until interrupted")
	flags.BoolVar(&check, "check", false, "only check the scenario")
	return cmd
}
