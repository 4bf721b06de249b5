package doctor

import (
	"maps"
	"strings"
	"testing"
	"testing/fstest"
)

// These are the files of other hosts. On a real kernel, make test-vm hides each module in turn.
func TestAModuleIsMissingOnlyWhereTheFilesSaySo(t *testing.T) {
	const folder, hash = "lib/modules/6.1/", "kernel/nft_hash.ko.xz"
	host := map[string]string{"proc/sys/kernel/osrelease": "6.1\n", "boot/config-6.1": "#\n"}
	needs := requirementsOf(Gateway{}, false)
	for _, n := range needs {
		for _, way := range n.alternatives {
			for _, m := range way {
				file := "kernel/" + m.name + ".ko.xz"
				host[folder+file] = "x"
				host[folder+"modules.dep"] += file + ": kernel/other.ko.xz\n"
				host["boot/config-6.1"] += "CONFIG_" + m.option + "=m\n"
			}
		}
	}
	configWithout := func(option string) string {
		return strings.Replace(host["boot/config-6.1"], "CONFIG_"+option+"=m", "# CONFIG_"+option+" is not set", 1)
	}
	for name, tc := range map[string]struct {
		// changes has "" for a file that is gone.
		changes map[string]string
		want    string
	}{
		"all there":            {nil, ""},
		"a container":          {map[string]string{folder + "modules.dep": ""}, ""},
		"a bare container":     {map[string]string{folder + "modules.dep": "", "boot/config-6.1": ""}, ""},
		"gone, but loaded":     {map[string]string{folder + hash: "", "sys/module/nft_hash/refcnt": "0"}, ""},
		"built in":             {map[string]string{folder + hash: "", folder + "modules.builtin": "kernel/nft_hash.ko\n"}, ""},
		"one way of two":       {map[string]string{"boot/config-6.1": configWithout("NFT_QUEUE"), "sys/module/xt_NFQUEUE/refcnt": "0"}, ""},
		"one way, not loaded":  {map[string]string{"boot/config-6.1": configWithout("NFT_QUEUE")}, "; or modprobe xt_NFQUEUE"},
		"neither way":          {map[string]string{folder + "kernel/nft_queue.ko.xz": "", folder + "kernel/xt_NFQUEUE.ko.xz": ""}, "nft_queue or xt_NFQUEUE"},
		"not built":            {map[string]string{"boot/config-6.1": configWithout("NFT_HASH")}, "CONFIG_NFT_HASH"},
		"gone":                 {map[string]string{folder + hash: ""}, "nft_hash for choosing a worker: nft_hash is not in /lib/modules/6.1"},
		"an upgraded kernel":   {map[string]string{folder + "modules.dep": "", "lib/modules/6.2/modules.dep": "x"}, "reboot"},
		"loading is locked":    {map[string]string{"proc/sys/kernel/modules_disabled": "1\n"}, "modules-load.d"},
		"forbidden by install": {map[string]string{"etc/modprobe.d/a.conf": "install nft-hash /bin/false\n"}, "modprobe.d"},
		"forbidden no longer":  {map[string]string{"etc/modprobe.d/a.conf": "#blacklist nft_hash\n"}, ""},
	} {
		files, root := maps.Clone(host), fstest.MapFS{}
		maps.Copy(files, tc.changes)
		for path, text := range files {
			if text != "" {
				root[path] = &fstest.MapFile{Data: []byte(text)}
			}
		}
		got := ""
		for _, f := range missingModules(root, needs) {
			got += f.Message + "; " + f.Cure + "\n"
		}
		if !strings.Contains(got, tc.want) || (got == "") != (tc.want == "") {
			t.Errorf("%s: got %q, want %q", name, got, tc.want)
		}
	}
}
