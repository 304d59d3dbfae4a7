package integration

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// sweptLine is logged once a new process has removed what the last one left.
const sweptLine = "swept"

func TestHitless(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l := lab.New(t)
		pce := listenOnTail(l, "192.0.2.14")
		// The PCE's policy takes the usual destinations, and a configured per-flow one another.
		classes, other := newClassed(mode), netip.MustParseAddr("2001:db8:e:2::1")
		config := func(more ...string) string {
			return pce.config() + "pcep: {state_timeout: forever}\ndataplane: {sweep_after: 1s}\n" + forwardingClasses + lab.Steering +
				"  - {prefix: \"2001:db8:e:2::/64\", color: 200, endpoint: \"fc00:e::1\"}\npolicies:\n" +
				policyOf(200, "constituents: [{color: 10, class: 0}, {color: 15, class: 5}]") +
				policyOf(10, classes.class0) + policyOf(15, classes.class5) + strings.Join(more, "")
		}
		d := l.StartDaemon(mode, config())
		pce.accept(t)
		// After an update, which flow takes which list depends on history, and not on the weights alone.
		lsp := pce.initiate(t, members{onA(mode, 1, 5), onB(mode, 1, 1), onA(mode, 4, 2)})
		lists := members{onA(mode, 1, 1), onB(mode, 1, 2), onA(mode, 4, 2), onB(mode, 4, 1)}
		pce.update(t, lists)

		flows := slices.Concat(lab.BothFamilies(80), lab.Flows(other, 20), withDSCP(lab.Flows(other, 20), dscpEF))
		usual := l.Send(flows)
		wantSplit(t, usual[:80], lists.split())
		wantSplit(t, usual[100:], classes.class5.split())
		objects := len(kernelState(l.Headend))

		// Sessions belong to the whole test, so each event has a stream and not a step of its own.
		during := func(event string, do func(*lab.Stream)) {
			t.Helper()
			stream := l.Stream(flows)
			do(stream)
			result := stream.Stop()
			if err, moved := result.Intact(), result.Moved(usual); err != nil || moved > 0 {
				t.Errorf("%s: %d of %d packets left their list: %v", event, moved, len(result), err)
				usual = l.Send(flows)
			} else {
				t.Logf("%s: all %d packets arrived on their lists", event, len(result))
			}
		}
		comeBack := func(stream *lab.Stream) {
			t.Helper()
			stream.Round()
			d.Start()
			pce.accept(t)
			if again, _ := pce.Lookup("gold"); again.LSP == nil || again.LSP.ID != lsp.LSP.ID {
				t.Errorf("the LSP was %+v, and is reported as %+v", lsp.LSP, again.LSP)
			}
			d.AwaitLog(sweptLine)
		}

		during("SIGKILL and restart", func(stream *lab.Stream) {
			d.Kill()
			comeBack(stream)
		})
		during("reload", func(*lab.Stream) {
			d.Reload(config(policyOf(300, aToB(mode, 1, 1))))
			d.Reload(config())
			d.WriteConfig(config(policyOf(300, "no_such_key: 1")))
			if _, err := d.TryCommand("reload"); err == nil {
				t.Error("a bad file was reloaded")
			}
			d.WriteConfig(config())
			check(t, pce.Err())
		})
		during("loss of the PCE", func(stream *lab.Stream) {
			pce.Drop()
			stream.Round()
			pce.accept(t)
		})
		during("stop and start with tables of other sizes", func(stream *lab.Stream) {
			d.Stop()
			d.WriteConfig(config() + "limits: {policies: 512, steered_prefixes: 1024}\n")
			comeBack(stream)
		})
		during("restart with no PCE", func(*lab.Stream) {
			check(t, pce.listener.Close())
			d.Kill()
			d.Start()
			d.AwaitLog(sweptLine)
		})
		if now := kernelState(l.Headend); len(now) != objects {
			t.Errorf("there were %d kernel objects, and are %d:\n%s", objects, len(now), strings.Join(now, "\n"))
		}
	})
}

func TestInstances(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		one, two := lab.New(t), lab.New(t)
		untouched := kernelState(one.Headend)
		lists, flows := aToB(mode, 1, 1), lab.BothFamilies(600)
		binding := `binding_sid: "fc00:0:b1::100"`
		if mode.MPLS {
			binding = "binding_sid: 30000"
		}
		config := steered(policyOf(100, lists, binding))
		first, second := one.StartDaemon(mode, config), two.StartDaemon(mode, config)
		ofFirst, ofSecond := one.Send(flows), two.Send(flows)
		wantSplit(t, ofFirst, lists.split())
		wantSplit(t, ofSecond, lists.split())
		wantIndependent(t, ofFirst, ofSecond)

		one.Step("a second instance in one namespace is refused", func(t *testing.T) {
			second := one.Headend.NewDaemon(mode, steered(policyOf(100, aToB(mode, 0, 1))))
			for _, command := range [][]string{{"run", "--config", second.ConfigFile}, {"cleanup"}} {
				if _, err := one.Headend.Exec(second.Program, command...); err == nil || !strings.Contains(err.Error(), "another pccd") {
					t.Errorf("pccd %s beside a running one gave: %v", command, err)
				}
			}
			wantUnmoved(t, one.Send(flows), ofFirst)
		})
		one.Step("cleanup removes all of one instance and nothing of the other", func(t *testing.T) {
			first.Kill()
			one.Headend.Run(first.Program, "cleanup")
			check(t, sameState(untouched, kernelState(one.Headend)))
			wantPath(t, one.Send(flows), lab.Plain)
			wantUnmoved(t, two.Send(flows), ofSecond)
		})
		one.Step("the seed outlives the kernel's state, and a stop can clean up", func(t *testing.T) {
			first.WriteConfig("dataplane: {cleanup_on_stop: true}\n" + config)
			first.Start()
			wantUnmoved(t, one.Send(flows), ofFirst)
			first.Stop()
			check(t, sameState(untouched, kernelState(one.Headend)))
		})
		two.Step("what is no longer wanted is swept after a restart", func(t *testing.T) {
			second.Kill()
			second.WriteConfig("")
			second.Start()
			awaitSplit(t, two, lab.Split{lab.Plain: 1})
			lab.Eventually(t, func() error {
				if left := slices.DeleteFunc(routingState(two.Headend), func(line string) bool { return !strings.Contains(line, "encap") }); len(left) > 0 {
					return fmt.Errorf("these are left: %q", left)
				}
				return nil
			})
		})
	}, lab.EBPF, lab.EBPFXDP, lab.KernelSRv6, lab.KernelMPLSXDP)
}
