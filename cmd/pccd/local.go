package main

import (
	"context"
	"errors"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/pccd/pccd/dataplane/netlink"
	"github.com/pccd/pccd/internal/cli"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/daemon"
	"github.com/pccd/pccd/internal/decode"
	"github.com/pccd/pccd/internal/doctor"
	"github.com/pccd/pccd/internal/logging"
)

// The commands in this file need no running daemon.

func withConfig(command *cobra.Command, do func(file string) error) *cobra.Command {
	file := command.Flags().StringP("config", "c", config.DefaultFile, "the configuration `file`")
	must(command.MarkFlagFilename("config", "yaml", "yml"))
	command.Args, command.ValidArgsFunction = cobra.NoArgs, cobra.NoFileCompletions
	command.RunE = action(func(*cobra.Command, []string) error { return do(*file) })
	return command
}

func runCommand() *cobra.Command {
	command := &cobra.Command{
		Use: "run", Short: "Run the daemon in the foreground",
		Long: `Run the daemon in the foreground, logging to standard error. SIGHUP reloads
the file. SIGTERM and SIGINT stop the process; forwarding goes on without it
unless the file says otherwise.`,
	}
	return withConfig(command, func(file string) error {
		ctx, stop := signal.NotifyContext(command.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		// A second signal ends the process at once.
		context.AfterFunc(ctx, stop)
		return daemon.Run(ctx, file, version(), command.ErrOrStderr())
	})
}

func checkCommand() *cobra.Command {
	command := &cobra.Command{
		Use: "check", Short: "Check a configuration file",
		Long: "List every fault in a configuration file, each with its line. Nothing changes.",
	}
	return withConfig(command, func(file string) error {
		settings, err := config.Load(file)
		if err != nil {
			return err
		}
		return printTo(command, func(p *cli.Printer) { p.Valid(file, settings) })
	})
}

func doctorCommand() *cobra.Command {
	command := &cobra.Command{
		Use: "doctor", Short: "Check that this machine can forward as configured",
		Long: `Check the configuration, privileges, kernel features, sysctls and MTU headroom,
and give each problem its remedy. Nothing changes. Run it as the user, and in
the network namespace, that pccd will have. The exit status is 1 if a check fails.`,
	}
	asJSON := jsonFlag(command)
	return withConfig(command, func(file string) error {
		checks, err := doctor.Examine(file)
		if err != nil {
			return err
		}
		err = printTo(command, func(p *cli.Printer) {
			if *asJSON {
				p.JSON(checks)
			} else {
				p.Checks(checks)
			}
		})
		if err == nil && doctor.Failed(checks) {
			return errors.New("this machine is not ready")
		}
		return err
	})
}

func cleanupCommand() *cobra.Command {
	return &cobra.Command{
		Use: "cleanup", Short: "Remove all that pccd put into the kernel",
		Long: `Remove pccd's rules, routes, nexthops, tunnel devices and eBPF programs from this
network namespace, and restore the settings that it changed, unless someone has
changed them since. Steered traffic returns to plain routing. Stop the daemon
first. The store under state_dir is kept.`,
		Args: cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
		RunE: action(func(command *cobra.Command, _ []string) error {
			log := logging.New(command.ErrOrStderr())
			defer log.Close()
			return netlink.Cleanup(log.Logger)
		}),
	}
}

func decodeCommand() *cobra.Command {
	var options decode.Options
	var hex string
	command := &cobra.Command{
		Use: "decode [FILE]", Short: "Show PCEP and BGP SR Policy messages as a tree",
		Long: `Show the PCEP and BGP messages in a pcap or pcapng capture, or in hex, as a
tree. TCP streams are reassembled, on any port. Without FILE, or with -,
standard input is read.`,
		Example: `  pccd decode session.pcapng
  pccd decode --hex '20 02 00 04'
  tcpdump -U -w - port 4189 | pccd decode`,
		Args: func(command *cobra.Command, args []string) error {
			switch isHex := command.Flags().Changed("hex"); {
			case isHex && len(args) > 0:
				return errors.New("give a file or --hex, not both")
			case !isHex && len(args) == 0 && term.IsTerminal(int(os.Stdin.Fd())):
				return errors.New("give a file or --hex, or pipe a capture in")
			}
			return cobra.MaximumNArgs(1)(command, args)
		},
		RunE: action(func(command *cobra.Command, args []string) error {
			var in io.Reader = os.Stdin
			if command.Flags().Changed("hex") {
				in, options.Keepalives = strings.NewReader(hex), true
			} else if len(args) > 0 && args[0] != "-" {
				file, err := os.Open(args[0])
				if err != nil {
					return err
				}
				defer file.Close()
				in = file
			}
			return decode.Run(command.OutOrStdout(), in, options)
		}),
	}
	command.Flags().StringVar(&hex, "hex", "", "decode this `text` and no file")
	command.Flags().Uint16Var(&options.Port, "port", 0, "only connections with this TCP `port`")
	command.Flags().BoolVar(&options.Keepalives, "keepalives", false, "show keepalives too")
	return command
}
