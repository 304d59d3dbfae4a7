package link

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/pccd/pccd/pcep"
)

// ErrNoTLS marks a failure after which RFC 8253 section 3.2 lets a PCC try
// again in clear text.
var ErrNoTLS = errors.New("no TLS")

// Trust holds our certificate and says which PCE to accept.
type Trust struct {
	Certificate  tls.Certificate
	Roots        *x509.CertPool
	ServerName   string
	Fingerprints [][sha256.Size]byte
	// Optional says that clear text would do.
	Optional bool
}

// StartTLS secures the connection (RFC 8253 section 3.3) and returns the name
// of the TLS version.
func (c *Conn) StartTLS(trust *Trust) (string, error) {
	if err := c.arm(c.tcp.SetDeadline, startTLSWait); err != nil {
		return "", err
	}
	if err := c.writeMessage(pcep.Message{Type: pcep.MsgStartTLS}); err != nil {
		return "", err
	}
	if err := c.awaitStartTLS(); err != nil {
		return "", err
	}
	if err := trust.checkOwnCertificate(); err != nil {
		return "", err
	}
	asked := false
	secured := tls.Client(c.tcp, &tls.Config{
		MinVersion: tls.VersionTLS12,
		RootCAs:    trust.Roots,
		ServerName: trust.ServerName,
		// Without authorities, the fingerprint alone decides.
		InsecureSkipVerify: trust.Roots == nil,
		VerifyConnection:   trust.checkFingerprint,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			asked = true
			return &trust.Certificate, nil
		},
	})
	if err := secured.Handshake(); err != nil {
		return "", fmt.Errorf("TLS handshake: %w", lost(err))
	}
	if !asked {
		return "", errors.New("TLS handshake: the PCE did not ask for our certificate, and PCEPS authenticates both sides")
	}
	c.stream = secured
	return tls.VersionName(secured.ConnectionState().Version), nil
}

func (c *Conn) awaitStartTLS() error {
	m, err := c.readUnbuffered()
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return refusing(pcep.ErrStartTLSWaitExpired)
	case errors.Is(err, pcep.ErrFraming):
		return refusing(pcep.ErrExpectedStartTLS.Errorf("%w", err))
	case err != nil:
		return lost(err)
	case m.Type == pcep.MsgStartTLS:
		return nil
	case m.Type == pcep.MsgOpen:
		return refusing(pcep.ErrInvalidOpen.Errorf("%w: the PCE sent its Open in clear text", ErrNoTLS))
	case m.Type != pcep.MsgError:
		return refusing(pcep.ErrExpectedStartTLS.Errorf("got a %v", m.Type))
	}
	refusal := refusedBy(m)
	if refusal.Received != pcep.ErrTLSRequired {
		refusal.Cause = fmt.Errorf("%w: %w", ErrNoTLS, refusal.Cause)
	}
	return refusal
}

// readUnbuffered reads one message and not a byte of what follows, which is TLS's.
func (c *Conn) readUnbuffered() (pcep.Message, error) {
	const headerLen, versionByte = 4, 0x20
	raw := make([]byte, headerLen)
	if _, err := io.ReadFull(c.tcp, raw); err != nil {
		return pcep.Message{}, err
	}
	if length := int(binary.BigEndian.Uint16(raw[2:])); length > headerLen && raw[0]&0xe0 == versionByte {
		raw = slices.Grow(raw, length)[:length]
		if _, err := io.ReadFull(c.tcp, raw[headerLen:]); err != nil {
			return pcep.Message{}, err
		}
	}
	c.observe(false, raw)
	return pcep.Parse(raw)
}

func (t *Trust) checkOwnCertificate() error {
	leaf, err := x509.ParseCertificate(t.Certificate.Certificate[0])
	if now := time.Now(); err == nil && (now.Before(leaf.NotBefore) || now.After(leaf.NotAfter)) {
		err = fmt.Errorf("it is valid only from %s to %s", leaf.NotBefore.Format(time.RFC3339), leaf.NotAfter.Format(time.RFC3339))
	}
	switch {
	case err == nil:
		return nil
	case t.Optional:
		return refusing(pcep.ErrTLSUnavailable.Errorf("%w: our certificate: %w", ErrNoTLS, err))
	}
	return refusing(pcep.ErrTLSRequired.Errorf("our certificate: %w", err))
}

func (t *Trust) checkFingerprint(state tls.ConnectionState) error {
	if len(t.Fingerprints) == 0 && t.Roots != nil {
		return nil
	}
	if sum := sha256.Sum256(state.PeerCertificates[0].Raw); !slices.Contains(t.Fingerprints, sum) {
		return fmt.Errorf("the PCE's certificate has the SHA-256 fingerprint %x, which is not trusted", sum)
	}
	return nil
}
