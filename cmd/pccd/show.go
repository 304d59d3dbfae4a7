package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/pccd/pccd/internal/cli"
	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/logging"
)

const shortestInterval = 100 * time.Millisecond

func showCommand() *cobra.Command {
	show := &cobra.Command{
		Use: "show", Short: "Show policies, peers, steering, BGP, the dataplane or status",
		SuggestionsMinimumDistance: 2, FParseErrWhitelist: cobra.FParseErrWhitelist{UnknownFlags: true},
		RunE: func(command *cobra.Command, args []string) error {
			if len(args) == 0 {
				return command.Help()
			}
			if near := command.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("cannot show %q; did you mean %q?", args[0], near[0])
			}
			return fmt.Errorf("cannot show %q", args[0])
		},
	}
	show.AddCommand(showPolicies(), showPeers(), showSteering(), showBGP(), showDataplane(), showStatus())
	return show
}

// shows gives a command --watch, and runs the view that prepare makes.
func (r *remote) shows(prepare func(request cli.Request, args []string) cli.View) *cobra.Command {
	watch := r.Flags().BoolP("watch", "w", false, "show it again and again")
	interval := r.Flags().Duration("interval", time.Second, "the `time` between two looks of --watch")
	r.PreRunE = func(*cobra.Command, []string) error {
		if *interval < shortestInterval {
			return fmt.Errorf("--interval must be at least %v", shortestInterval)
		}
		if r.Flags().Changed("interval") && !*watch {
			return errors.New("--interval needs --watch")
		}
		return nil
	}
	return r.does(func(ctx context.Context, request cli.Request, p *cli.Printer, args []string) error {
		if *watch {
			return cli.Watch(ctx, p, prepare(request, args), *interval, complain)
		}
		return prepare(request, args)(ctx, p)
	})
}

func (r *remote) filters() *remote {
	return r.pass("color", "only this `color`", r.fromPolicies(colors)).
		pass("endpoint", "only this endpoint `address`", r.fromPolicies(endpoints)).
		pass("origin", "only what came from this `source`: pcep, bgp or config", words("pcep", "bgp", "config"))
}

func showPolicies() *cobra.Command {
	r := newRemote(&cobra.Command{
		Use: "policies", Aliases: []string{"policy"}, Short: "Policies, their candidate paths and lists, and why any is unused",
		Long: `Show each policy as a tree of candidate paths and lists, with the reason for all
that is unused. An active list has three shares: what its weight asks, what the
dataplane installed after rounding, and what was measured in packets. The
measured share counts from when the list was installed or, with --sample or
--watch, over that time alone.`,
		Example: "  pccd show policies --problems\n  pccd show policies --color 100 --watch",
	}).filters().
		pass("name", "only those with this `text` in a policy, path or LSP name", nil).
		passBool("problems", "only those that are down or have a part that is")
	var view cli.Policies
	r.Flags().BoolVarP(&view.Brief, "brief", "b", false, "one line for each policy")
	r.Flags().DurationVar(&view.Sample, "sample", 0, "measure shares over this `time`")
	return r.shows(func(request cli.Request, _ []string) cli.View {
		view.Request, view.Recent = request, r.Flags().Changed("watch")
		return view.Show
	})
}

func showPeers() *cobra.Command {
	r := newRemote(&cobra.Command{
		Use: "peers", Aliases: []string{"pces", "peer"}, Short: "PCEs: capabilities, timers, counts and recent errors",
	}).pass("peer", "only the PCE with this name or `address`", nil).passBool("problems", "only those that are not up")
	return r.shows(func(request cli.Request, _ []string) cli.View {
		return cli.Many(request, "peers", (*cli.Printer).Peers, `No PCE is configured under "pces".`)
	})
}

func showSteering() *cobra.Command {
	r := newRemote(&cobra.Command{
		Use: "steering", Short: "Prefixes, the policy that each enters, or why it enters none",
	}).filters().
		pass("prefix", "only prefixes that overlap this address or `prefix`", nil).
		passBool("problems", "only those that are not steered, or are dropped")
	return r.shows(func(request cli.Request, _ []string) cli.View {
		return cli.Many(request, "steering", (*cli.Printer).Steering, `Nothing is steered: add a prefix under "steering".`)
	})
}

func showBGP() *cobra.Command {
	r := newRemote(&cobra.Command{
		Use: "bgp", Short: "BGP neighbors, their routes, and what was refused",
	}).pass("peer", "only the neighbor with this `address`", nil).
		passBool("problems", "only those that are down or have refused routes")
	return r.shows(func(request cli.Request, _ []string) cli.View {
		return cli.Many(request, "bgp", (*cli.Printer).Neighbors, `No neighbor is configured under "bgp".`)
	})
}

func showDataplane() *cobra.Command {
	r := newRemote(&cobra.Command{Use: "dataplane", Short: "Encapsulation modes, programs, tables, drops and faults"})
	return r.shows(func(request cli.Request, _ []string) cli.View {
		return cli.One(request, "dataplane", (*cli.Printer).Dataplane)
	})
}

func showStatus() *cobra.Command {
	r := newRemote(&cobra.Command{Use: "status", Short: "The daemon: version, last reload, store, drains and limits"})
	return r.shows(func(request cli.Request, _ []string) cli.View {
		return cli.One(request, "status", (*cli.Printer).Status)
	})
}

func traceCommand() *cobra.Command {
	r := newRemote(&cobra.Command{
		Use: "trace SOURCE DESTINATION", Short: "Say which policy and list a packet takes, or why none",
		Long: `Say which route, policy, class and list a packet would take and which headers it
would get, or why it is not steered. No packet is sent. The list depends on the
protocol and ports, so give those of the real flow.`,
		Example: "  pccd trace 2001:db8:5::2 2001:db8:e::1\n" +
			"  pccd trace 10.0.5.2 198.18.0.1 --protocol udp --source-port 5000 --destination-port 53 --dscp ef",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 {
				return errors.New("give a source and a destination address")
			}
			return nil
		},
	}).
		pass("protocol", "a protocol's `name` or number (default tcp)", words("tcp", "udp", "icmp", "sctp")).
		pass("source-port", "the source `port`", nil).
		pass("destination-port", "the destination `port`", nil).
		pass("dscp", "a DSCP's `name` or number", nil).
		pass("table", "the `number` of the routing table (default main)", nil).
		pass("vrf", "the `name` of the VRF", nil)
	return r.shows(func(request cli.Request, args []string) cli.View {
		request.Query.Set("source", args[0])
		request.Query.Set("destination", args[1])
		return cli.One(request, "trace", (*cli.Printer).Trace)
	})
}

func eventsCommand() *cobra.Command {
	r := newRemote(&cobra.Command{
		Use: "events", Short: "Follow changes of state as they happen",
		Long: "Print one line for each change of a peer, policy or list, whatever the log level.",
	})
	return r.does(func(ctx context.Context, request cli.Request, p *cli.Printer, _ []string) error {
		return control.Follow(ctx, request.Client, func(event logging.Event) error {
			p.Event(event, request.JSON)
			return p.Err()
		})
	})
}
