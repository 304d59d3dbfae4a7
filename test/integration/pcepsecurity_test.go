package integration

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/test/lab"
	"github.com/pccd/pccd/test/testpki"
)

func writeKeyFile(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// expectNoKeyShown looks for a key, plain and encoded, in all that pccd prints
// and stores, with the message trace on.
func expectNoKeyShown(t *testing.T, node *lab.Node, d *lab.Daemon, key []byte) {
	t.Helper()
	shown := d.Log() + d.Command("show", "peers") + d.Command("show", "peers", "--json") + d.Command("show", "status", "--json")
	shown += node.Run(d.Program, "check", "--config", d.ConfigFile)
	err := filepath.WalkDir(d.StateDir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		stored, err := os.ReadFile(path)
		shown += string(stored)
		return err
	})
	if err != nil || !strings.Contains(shown, "PCEP message") {
		t.Fatalf("there is no trace to search: %v", err)
	}
	for _, form := range []string{string(key), hex.EncodeToString(key), base64.StdEncoding.EncodeToString(key[:len(key)/3*3]), strings.Trim(fmt.Sprintf("%d", key), "[]")} {
		if strings.Contains(shown, form) {
			t.Errorf("the key shows as %q", form)
		}
	}
}

func TestPCEPSFromConfigurationFiles(t *testing.T) {
	p, authority := newLoopbackPCE(t, "127.0.0.1"), testpki.New(t)
	own := authority.Issue("headend", time.Hour)
	key, err := x509.MarshalPKCS8PrivateKey(own.PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	file := func(kind string, der []byte) string {
		return writeKeyFile(t, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	config := p.config(fmt.Sprintf("tls: {certificate_file: %s, key_file: %s, ca_file: %s}",
		file("CERTIFICATE", own.Certificate[0]), file("PRIVATE KEY", key), file("CERTIFICATE", authority.Own.Certificate[0])))
	d := p.node.NewDaemon(lab.NoForwarding, config)
	d.Start()
	d.Command("log", "--trace", "on")

	const startTLS, noTLSHere = "\x20\x0d\x00\x04", "\x20\x06\x00\x0c\x0d\x10\x00\x08\x00\x00\x19\x04"
	answer := func(with string) net.Conn {
		tcp, first := p.accept(), make([]byte, 4)
		if _, err := io.ReadFull(tcp, first); err != nil || string(first) != startTLS {
			t.Fatalf("pccd began with %x: %v", first, err)
		}
		if _, err := io.WriteString(tcp, with); err != nil {
			t.Fatal(err)
		}
		return tcp
	}
	serve := func(issuer *testpki.Authority) *tls.Conn {
		return tls.Server(answer(startTLS), &tls.Config{
			Certificates: []tls.Certificate{issuer.Issue("127.0.0.1", time.Hour)},
			ClientAuth:   tls.RequireAndVerifyClientCert, ClientCAs: authority.Pool(),
		})
	}
	answer(noTLSHere) // and yet the next connection must begin with StartTLS
	if serve(testpki.New(t)).Handshake() == nil {
		t.Fatal("pccd trusted a certificate from another authority")
	}
	d.AwaitLog("unknown authority")

	session := p.session(serve(authority))
	d.Reload(config)
	createNumbered(t, session, 1)
	if peer := pcepPeer(d); peer.Security != "TLS 1.3" || peer.Sessions != 1 {
		t.Errorf("the peer is %+v", peer)
	}
	expectNoKeyShown(t, p.node, d, key[:48]) // a line of the file, which reaches into the secret
}

func (p *loopbackPCE) requireMD5(key string) {
	signature := unix.TCPMD5Sig{Keylen: uint16(len(key))}
	copy(signature.Key[:], key)
	if address := p.listener.Addr().(*net.TCPAddr).IP; address.To4() != nil {
		signature.Addr.Family = unix.AF_INET
		copy(signature.Addr.Data[2:], address.To4())
	} else {
		signature.Addr.Family = unix.AF_INET6
		copy(signature.Addr.Data[6:], address)
	}
	raw, err := p.listener.SyscallConn()
	if err == nil {
		controlErr := raw.Control(func(fd uintptr) {
			err = unix.SetsockoptTCPMD5Sig(int(fd), unix.IPPROTO_TCP, unix.TCP_MD5SIG, &signature)
		})
		err = errors.Join(controlErr, err)
	}
	if err != nil {
		p.t.Fatal(err)
	}
}

// md5Failures is the kernel's count of segments with a wrong signature.
func (p *loopbackPCE) md5Failures() string {
	fields := strings.Fields(p.node.Run("nstat", "--ignore", "--noupdate", "--zeros", "TcpExtTCPMD5Failure"))
	return fields[len(fields)-2]
}

func TestTCPMD5FromAKeyFile(t *testing.T) {
	const wrongKey, rightKey = "not-the-key-of-the-pce", "correct horse battery staple"
	for _, address := range []string{"127.0.0.1", "::1"} {
		t.Run(address, func(t *testing.T) {
			p, file := newLoopbackPCE(t, address), writeKeyFile(t, []byte(wrongKey+"\n"))
			p.requireMD5(rightKey)
			d := p.node.NewDaemon(lab.NoForwarding, p.config("md5_key_file: "+file))
			d.Start()
			d.Command("log", "--trace", "on")
			lab.Eventually(t, func() error {
				if p.md5Failures() == "0" {
					return errors.New("the kernel has seen no wrong signature")
				}
				return nil
			})
			if peer := pcepPeer(d); peer.State != "connecting" {
				t.Fatalf("with the wrong key the peer is %+v", peer)
			}

			if err := os.WriteFile(file, []byte(rightKey+"\n"), 0o600); err != nil {
				t.Fatal(err)
			}
			d.Command("reload")
			createNumbered(t, p.session(p.accept()), 1)
			if peer := pcepPeer(d); peer.Security != "tcp-md5" {
				t.Errorf("the peer is %+v", peer)
			}
			expectNoKeyShown(t, p.node, d, []byte(wrongKey))
			expectNoKeyShown(t, p.node, d, []byte(rightKey))
		})
	}
}
