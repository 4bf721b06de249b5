/* The benchmark's yardstick: accepts every packet of queue 0, one verdict each. */
#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

#include <libnetfilter_queue/libnetfilter_queue.h>
#include <linux/netfilter.h>

static int on_packet(struct nfq_q_handle *queue, struct nfgenmsg *message, struct nfq_data *packet, void *context)
{
	return nfq_set_verdict(queue, ntohl(nfq_get_msg_packet_hdr(packet)->packet_id), NF_ACCEPT, 0, NULL);
}

static void need(int ok, const char *what)
{
	if (!ok) {
		perror(what);
		exit(1);
	}
}

int main(void)
{
	static char buffer[0x11000] __attribute__((aligned));
	struct nfq_handle *handle = nfq_open();
	need(handle != NULL, "nfq_open");
	struct nfq_q_handle *queue = nfq_create_queue(handle, 0, on_packet, NULL);
	need(queue != NULL, "nfq_create_queue");
	need(nfq_set_mode(queue, NFQNL_COPY_PACKET, 0xffff) >= 0, "nfq_set_mode");
	fputs("ready\n", stderr);

	for (;;) {
		ssize_t n = recv(nfq_fd(handle), buffer, sizeof buffer, 0);
		if (n >= 0)
			nfq_handle_packet(handle, buffer, n);
		else
			need(errno == ENOBUFS || errno == EINTR, "recv");
	}
}
