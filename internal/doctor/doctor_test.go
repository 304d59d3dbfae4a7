package doctor

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/policy"
)

// The sizes are those of RFC 8754 section 2 and RFC 3032 section 2.1.
func TestOverhead(t *testing.T) {
	for _, test := range []struct {
		plane    policy.Plane
		segments int
		reduced  bool
		want     int
	}{
		{policy.SRv6, 1, false, 64}, {policy.SRv6, 3, false, 96}, {policy.SRv6, 1, true, 40}, {policy.SRv6, 3, true, 80},
		{policy.MPLS, 3, true, 12},
	} {
		if got := overhead(test.plane, test.segments, test.reduced); got != test.want {
			t.Errorf("%+v: %d", test, got)
		}
	}
}

func TestFit(t *testing.T) {
	for mtu, want := range map[int]Result{1580: OK, 1579: Warning, 1360: Warning, 1359: Failure} {
		check := fit(net.Interface{Name: "eth1", MTU: mtu}, 80, 1500)
		if check.Result != want || strings.Contains(check.Remedy, "ip link set eth1 mtu 1580") == (want == OK) {
			t.Errorf("MTU %d: %+v", mtu, check)
		}
	}
}

func TestPrivileges(t *testing.T) {
	const admin, netAdmin = 1 << unix.CAP_SYS_ADMIN, 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW
	const neighbor = "bgp: {asn: 1, neighbors: [{address: 192.0.2.9, asn: 1, passive: true}]"
	for _, test := range []struct {
		config string
		held   capabilities
		want   string
	}{
		{"dataplane: {encap: none}", 0, "none are needed"},
		{"", admin | netAdmin, "has CAP_NET_ADMIN, CAP_BPF, CAP_PERFMON"},
		{"", netAdmin | 1<<unix.CAP_BPF, "lacks CAP_PERFMON for"},
		{"", admin | 1<<unix.CAP_NET_ADMIN, "lacks CAP_NET_RAW for"},
		{neighbor + "}", admin | netAdmin, "lacks CAP_NET_BIND_SERVICE for"},
		{neighbor + ", listen_port: 1790}", admin | netAdmin, "has CAP_NET_ADMIN"},
	} {
		settings, err := config.Parse("test.yaml", []byte("headend: {address: 192.0.2.1}\n"+test.config))
		if err != nil {
			t.Fatal(err)
		}
		check := privileges(settings, test.held)
		if !strings.Contains(check.Detail, test.want) || (check.Result == Failure) != strings.HasPrefix(test.want, "lacks") {
			t.Errorf("%s: %+v", test.config, check)
		}
	}
}

func TestWritableCreatesNothing(t *testing.T) {
	dir := t.TempDir()
	if check := writable("state_dir", filepath.Join(dir, "a/b")); check.Result != OK {
		t.Errorf("%+v", check)
	}
	if files, _ := os.ReadDir(dir); len(files) > 0 {
		t.Errorf("it made %v", files)
	}
	file := filepath.Join(dir, "file")
	if err := os.WriteFile(file, nil, 0o700); err != nil {
		t.Fatal(err)
	}
	for _, blocked := range []string{file, file + "/state"} {
		if check := writable("state_dir", blocked); check.Result != Failure || check.Remedy == "" {
			t.Errorf("%+v", check)
		}
	}
}
