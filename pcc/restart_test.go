package pcc

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/internal/txn"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/policy"
)

func TestNothingIsReportedBeforeItIsDurable(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, other := r.session(fullOpen), r.open(1, fullOpen)
		other.take()
		r.store.set(true, nil)
		p.exchange(gold.create(1, ero(viaA)))
		other.expect()
		r.store.set(false, nil)
		p.expect(gold.report(1, created|isActive, used(viaA)))
		other.expect(gold.report(0, flagC|flagA|isActive, used(viaA)))
	}, withSecondPCE)
}

func TestAllThatWasReportedComesBack(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p, rich, deleted := r.takeStatic(), srv6LSP(2, "rich", 200), mplsLSP(3, "deleted", 300)
		rich.srpa = association(0, 6, 1, head4, policyID(200, tail6), tlv(56, text("policy")), pathID(20, 7, head6, 9), tlv(58, text("path")), preference(5)) +
			association(0, 8, 3, pceAddress, tlv(30, u32(9)))
		detailed := "a8302004 00000001" + ip(sidA) + ip(tail6) + "20101000 00000000"
		p.send(deleted.create(9, ero(labels(3))), pcInitiate(rich.creation(2,
			cat(tlv(68, u32(7<<24)), tlv(70, "00010000"), multipathCap(4, 0x05), tlv(55, "03000000", ip(sidC), "0000000e 20101000")),
			attrib(0, 1, weight(3), backup(0, 2), opposite(2, 3)), ero(detailed), attrib(0, 2, backup(1)), ero(sids(sidB)),
			attrib(reverse, 3, opposite(2, 1)), ero(sids(sidC)), object(5, 0x10, f32(5)))),
			deleted.create(3, ero(viaA)), deleted.delete(4))
		p.hangUp()
		p = r.open(0, fullOpen)
		before := p.take()
		if len(before) != 3 || !strings.Contains(before[1], cat(detailed)) || !strings.Contains(before[1], rich.srpa[:100]) {
			t.Fatalf("before the restart the PCC reports %v", before)
		}
		forwarding, puts := r.forwarding(), r.store.puts

		r.configured = []*policy.CandidatePath{delegatedPath()}
		r.restart()
		r.expectForwarding(forwarding)
		p = r.open(0, fullOpen)
		p.expect(before...)
		if r.store.puts != puts {
			t.Errorf("the restart wrote %d records", r.store.puts-puts)
		}
		next := mplsLSP(4, "next", 400) // 3 was used once
		p.exchange(next.create(1, ero(viaA)), next.report(1, created|isActive, used(viaA)))
		p.exchange(next.update(2, association(0, 8, 3, pceAddress, tlv(30, u32(9))), ero(viaA)), refusal(2, 26, 17))
	}, withPaths(delegatedPath()))
}

func TestTimeoutsRunFromARestart(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		silver := mplsLSP(2, "silver", 200)
		r.takeStatic().exchange(silver.create(2, ero(viaB)), silver.report(2, created|isActive, used(viaB)))
		for range 2 { // the second time as orphans
			r.restart()
			r.pass(59 * time.Second)
			r.expectForwarding(goldForwards + "; 200: 100%[16002 16009]")
		}
		r.pass(time.Second)
		r.expectForwarding(staticForwards)
	}, withPaths(delegatedPath()))
}

func TestARestartWithAnotherConfiguration(t *testing.T) {
	for name, test := range map[string]struct {
		paths []*policy.CandidatePath
		want  []string
	}{
		"no longer delegated": {[]*policy.CandidatePath{configuredPath(100, "static")}, []string{static.report(0, ours|flagS, used(viaC)), marker}},
		"another path": {[]*policy.CandidatePath{configuredPath(7, "static")},
			[]string{configuredLSP(2, 7, "static").report(0, ours|flagS, used(viaC)), marker}},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, r *rig) {
				r.takeStatic()
				r.configured = test.paths
				r.restart()
				r.open(0, fullOpen).expect(test.want...)
				if n := len(r.store.durable[record.LSPs]); n != 1 {
					t.Errorf("%d LSPs are stored", n)
				}
			}, withPaths(delegatedPath()))
		})
	}
}

func TestAHolderIsKnownByItsAddress(t *testing.T) {
	for address, flags := range map[string]int{"192.0.2.9:999": flagD, "192.0.2.77:4189": 0} {
		inBubble(t, func(_ *testing.T, r *rig) {
			r.session(fullOpen).createGold()
			r.config.PCEs[0].Address = netip.MustParseAddrPort(address)
			r.restart()
			r.open(0, fullOpen).expect(gold.report(0, flags|flagC|flagA|flagS|isActive, used(viaA)), marker)
		})
	}
}

func TestAStoreThatCannotBeRestoredIsAnError(t *testing.T) {
	for words, spoil := range map[string]func(*rig){
		"restore LSP 1: the record is corrupt": func(r *rig) { r.store.durable[record.LSPs]["\x00\x00\x00\x01"] = []byte{1} },
		"raise the limit": func(r *rig) {
			r.options.Limits.Policies, r.configured = 1, []*policy.CandidatePath{configuredPath(7, "a")}
		},
	} {
		inBubble(t, func(t *testing.T, r *rig) {
			r.session(fullOpen).createGold()
			r.stop()
			spoil(r)
			if err := r.start(); err == nil || !strings.Contains(err.Error(), words) || len(r.store.pending) > 0 {
				t.Errorf("got %v and %d writes, want %q and none", err, len(r.store.pending), words)
			}
		})
	}
}

func TestAFullDiskRefusesCreatesAndTakesNothingDown(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, silver := r.session(fullOpen), mplsLSP(2, "silver", 200)
		p.createGold()
		r.store.set(false, errors.New("no space left on device"))
		p.exchange(gold.update(2, ero(viaB)))
		p.exchange(silver.create(3, ero(viaB)), refusal(3, 24, 2))
		r.expectError(0, "no space left on device")
		other := r.open(1, fullOpen)
		r.pass(30 * time.Second)
		p.expect(keepalive)
		r.expectForwarding("100: 100%[16002 16009]")

		r.store.set(false, nil)
		p.expect(gold.report(2, created|isActive, used(viaB)))
		other.expect(gold.report(0, flagC|flagA|flagS|isActive, used(viaB)), marker)
		p.exchange(silver.create(4, ero(viaB)), silver.report(4, created|isActive, used(viaB)))
	}, withSecondPCE, withTimers)
}

func TestAFatalErrorEndsTheSessionThoughTheStoreIsStuck(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(fullOpen)
		r.store.set(true, nil)
		p.send(gold.create(1, ero(viaA)), "ffffffff")
		r.pass(time.Second)
		p.expectEnd(closeWith(3))
	})
}

func TestWithoutPCEsNothingIsStored(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.do(func() {
			if r.store.puts != 0 || !r.client.Converged() {
				t.Errorf("%d records were written", r.store.puts)
			}
		})
		r.reconfigure(func(c *Config) { c.PCEs = []PCE{DefaultPCE(netip.MustParseAddr(pceAddress))} })
		r.takeStatic()
	}, withPaths(delegatedPath()), func(r *rig) { r.config.PCEs = nil })
}

func TestReloadKeepsPeersThatDidNotChange(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		first, second := r.session(fullOpen), r.open(1, fullOpen)
		first.createGold()
		second.take()
		r.reconfigure(func(c *Config) {
			c.SRGB, c.StateTimeout = policy.LabelRange{First: 16000, Last: 16999}, 2*time.Minute
			c.PCEs[0].Name, c.PCEs[0].ReconnectMax, c.PCEs[1].Multipath = "renamed", time.Minute, false
			slices.Reverse(c.PCEs)
		})
		second.expectEnd(closeWith(1))
		second = r.open(0, fullOpen)
		index := "24080008 00000005"
		first.exchange(gold.update(2, ero(index)), gold.report(2, created|isActive, used(index)))
		if status := r.status(1); status.Name != "renamed" || status.Sessions != 1 {
			t.Errorf("status is %+v", status)
		}

		r.reconfigure(func(c *Config) { c.PCEs[1].DeadTimer, c.PCEs[1].Keepalive = 255*time.Second, 250*time.Second })
		first.expectEnd(closeWith(1))
		first = r.open(1, fullOpen)
		first.expect(gold.report(0, created|flagS|isActive, used(index)), marker)

		second.take()
		r.reconfigure(func(c *Config) { c.PCEs = c.PCEs[:1] })
		first.expectEnd(closeWith(1))
		second.take()
		r.pass(119 * time.Second)
		r.expectForwarding("100: 100%[16005]")
		r.pass(time.Second)
		second.expect(gold.gone(flagC))
	}, withSecondPCE)
}

func TestBadSettingsChangeNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.session(fullOpen)
		for words, spoil := range map[string]func(*Config){
			"Addresses":                              func(c *Config) { c.Addresses = nil },
			"MaxPaths":                               func(c *Config) { c.Multipath.MaxPaths = 0 },
			"MaxSIDs":                                func(c *Config) { c.MaxSIDs = 256 },
			"SRGB":                                   func(c *Config) { c.SRGB = policy.LabelRange{First: 20, Last: 19} },
			"RedelegationTimeout":                    func(c *Config) { c.StateTimeout = time.Second },
			"listed twice":                           func(c *Config) { c.PCEs = append(c.PCEs, c.PCEs[0]) },
			"DeadTimer":                              func(c *Config) { c.PCEs[0].Keepalive = 200 * time.Second },
			"MD5Key":                                 func(c *Config) { c.PCEs[0].MD5Key = Secret(strings.Repeat("k", 81)) },
			"Address is link-local and needs a zone": func(c *Config) { c.PCEs[0].Address = netip.MustParseAddrPort("[fe80::1]:4189") },
			"Source is link-local and needs a zone":  func(c *Config) { c.PCEs[0].Source = netip.MustParseAddrPort("[fe80::2]:0") },
			"different zones": func(c *Config) {
				c.PCEs[0].Address, c.PCEs[0].Source = netip.MustParseAddrPort("[fe80::1%a]:4189"), netip.MustParseAddrPort("[fe80::2%b]:0")
			},
			"TLS needs Roots": func(c *Config) { c.PCEs[0].TLS = &TLS{} },
		} {
			config := r.config
			config.PCEs = slices.Clone(config.PCEs)
			spoil(&config)
			r.do(func() {
				if err := r.client.Reconfigure(config); err == nil || !strings.Contains(err.Error(), words) {
					t.Errorf("got %v, want it to say %q", err, words)
				}
			})
		}
		p.createGold()
	})
}

func TestAPCEThatMovesToAnotherPortKeepsItsLSPs(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		r.session(fullOpen).createGold()
		r.reconfigure(func(c *Config) { c.PCEs[0].Address = netip.MustParseAddrPort("192.0.2.9:999") })
		r.open(0, fullOpen).expect(gold.report(0, created|flagS|isActive, used(viaA)), marker)
		r.pass(time.Hour)
		r.expectForwarding(goldForwards)
	})
}

func TestAPreparedChangeShowsOnlyOnceCommitted(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p, config := r.session(fullOpen), r.config
		config.PCEs = nil
		var all txn.Transaction
		for _, finish := range []func(){all.Abort, all.Commit} {
			p.expect()
			r.do(func() {
				if err := all.Add(r.client.Prepare(config)); err != nil {
					t.Error(err)
				}
			})
			p.expect()
			r.do(finish)
		}
		p.expectEnd(closeWith(1))
	})
}
