package doctor

import (
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"

	"aggfw/internal/daemon/admin"
	"aggfw/queue"
)

// savedFiles are what nftables.service loads, on the common distributions.
var savedFiles = []string{"etc/nftables.conf", "etc/sysconfig/nftables.conf", "etc/nftables.nft", "etc/nftables/rules/main.nft"}

var (
	includeLine = regexp.MustCompile(`(?m)^\s*include\s+"([^"]+)"`)
	flushLine   = regexp.MustCompile(`(?m)^\s*flush\s+ruleset(\s+inet)?\s*([;#].*)?$`)
	// savedTable matches the table as nft lists it, up to the brace that is not indented.
	savedTable = regexp.MustCompile(`(?ms)^table inet aggfw \{.*?^\}`)
	// How the versions of nft print an iptables target, and warn of one.
	xtablesRule    = regexp.MustCompile(`xt target|libxtables:|#\s*(xt_)?NFQUEUE`)
	xtablesWarning = "table inet aggfw is managed by iptables-nft"
	ownerFlag      = regexp.MustCompile(`(?m)^\s*flags .*\bowner\b`)
)

// savedRulesets finds what goes wrong when the host's saved ruleset is next loaded.
func savedRulesets(root fs.FS, g Gateway) (findings []admin.Finding) {
	const check = "saved_ruleset"
	const cure = `delete that table from the file, and save your own by name, as with "nft list table inet filter"`
	services, _ := fs.Glob(root, "etc/systemd/system/*.wants/nftables.service")
	for _, file := range withIncludes(root, savedFiles) {
		text := readText(root, file)
		has := "the saved ruleset /" + file + " has a copy of table inet aggfw"
		switch table := savedTable.FindString(text); {
		case table == "":
		case xtablesRule.MatchString(table) || strings.Contains(text, xtablesWarning) || !hasQueueExpression(root, g):
			findings = append(findings, problem(check,
				has+" with rules that nft can list but not load, so the whole file will not load, your own firewall included", cure))
		case g.ProtectTable || ownerFlag.MatchString(table):
			findings = append(findings, problem(check,
				has+", which protect_table lets nobody else write, so while a gateway runs the whole file will not load, your own firewall included", cure))
		default:
			findings = append(findings, note(check, has+", which at boot brings back the on_failure of the day it was saved, even once aggfw is removed", cure))
		}
		if len(services) > 0 && flushLine.MatchString(text) && g.FailClosed && !g.ProtectTable {
			findings = append(findings, note(check,
				"/"+file+` has "flush ruleset": at each reload of nftables.service, connections pass unjudged until aggfw has put its table back`,
				"set protect_table: true, or flush only your own tables"))
		}
	}
	return findings
}

// hasQueueExpression says whether the kernel can load "queue", which is how some
// versions of nft print the NFQUEUE target.
func hasQueueExpression(root fs.FS, g Gateway) bool {
	if g.Running {
		return g.InForce.Steering == queue.Native
	}
	_, lacking := readKernel(root).loadProblemOf(nftQueue)
	return !lacking
}

// withIncludes returns the files, and those that they include at any depth.
func withIncludes(root fs.FS, files []string) []string {
	const most = 1000
	files = slices.Clone(files)
	for i := 0; i < min(len(files), most); i++ {
		for _, include := range includeLine.FindAllStringSubmatch(readText(root, files[i]), -1) {
			patterns := []string{strings.TrimPrefix(path.Clean(include[1]), "/")}
			if !path.IsAbs(include[1]) {
				patterns = []string{path.Join("etc", include[1]), path.Join(path.Dir(files[i]), include[1])}
			}
			for _, pattern := range patterns {
				matches, _ := fs.Glob(root, pattern)
				files = append(files, slices.DeleteFunc(matches, func(m string) bool { return slices.Contains(files, m) })...)
			}
		}
	}
	return files
}
