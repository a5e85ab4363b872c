'use strict';
'require dom';
'require form';
'require fs';
'require poll';
'require uci';
'require ui';
'require view';

const AGENT = '/usr/bin/hearth-agent';

// These catch slips while typing. The agent has the last word, which the status shows.
const SIZE = /^\d+(\.\d+)? ?([kmgtp]i?)?(b|bytes?)?$/i;
const UPLOAD = /^(0|off|auto|\d{4,}|\d+(\.\d+)? ?([kmg]i?((b|bits?|bytes?)(\/s|ps)?)?|(b|bits?)(\/s|ps)?))$/i;
const HOURS = /^(0|off|always|\d\d?:[0-5]\d ?[-–] ?\d\d?:[0-5]\d)$/i;
const PERCENT = /^([1-9]\d?|100) ?%?$/;
const ISP = /^\/(ip4|ip6|dns[46]?)\/[^\/\s]+\/tcp\/\d{1,5}\/p2p\/[0-9A-Za-z]{46,}$/;

function matching(pattern, mend) {
	return (section, value) => !value || pattern.test(value.trim()) || mend;
}

function size(bytes) {
	const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
	let power = 0;
	while (power < 4 && bytes >= 1024 ** (power + 1))
		power++;
	return `${+(bytes / 1024 ** power).toFixed(1)} ${units[power]}`;
}

function storageText(status) {
	if (status.missing_disk)
		return _('No disk is mounted for %s, so nothing is cached.').format(status.missing_disk);
	if (status.cache.state == 'ok')
		return _('%s of %s used').format(size(status.cache.bytes), size(status.cache.capacity));
	return status.cache.error || _('Nothing is cached.');
}

function httpsText({ certificate, player_url }) {
	const { name, state, expires, pending } = certificate || { state: 'off' };
	const waiting = pending ? _(' Waiting: %s').format(pending) : '';
	switch (state) {
	case 'valid': return _('%s, certified until %s.').format(name, new Date(expires * 1000).toLocaleString()) + waiting;
	case 'pending': return _('%s has no certificate yet.').format(name) + waiting;
	case 'expired': return _('The certificate of %s has expired.').format(name) + waiting;
	case 'no_name': return _('The ISP has given this router no name.');
	case 'own': return _('With your own certificate.');
	default: return name && !player_url ? _('Off, so the ISP sends no players here.') : _('Off');
	}
}

function preloadText({ state, reason, held_bytes, capacity }) {
	return state == 'off' ? _('Off') : _('%s of at most %s. %s').format(size(held_bytes), size(capacity), reason);
}

function pageLink() {
	const port = L.toArray(uci.get('hearth', 'main', 'http')).concat('8480')[0].split(':').pop();
	const url = `http://${location.hostname}:${port}/`;
	return E('a', { href: url, target: '_blank', rel: 'noreferrer' }, [url]);
}

function statusRows(result) {
	if (result.code != 0) {
		const switchedOn = /^(1|on|true|yes|enabled)$/.test(uci.get('hearth', 'main', 'enabled'));
		return [[_('Agent'), switchedOn ? _('No status: %s').format(result.stderr) : _('Switched off')]];
	}
	const status = JSON.parse(result.stdout);
	const { bytes, sharing } = status;
	const quota = sharing.quota == null ? '' :
		_(' (%s of %s this month)').format(size(sharing.quota_used), size(sharing.quota));
	return [
		[_('ISP node'), status.connected ? _('Connected') : _('Not connected: %s').format(status.isp_error || '…')],
		[_('Sharing'), sharing.reason],
		[_('HTTPS'), httpsText(status)],
		[_('Storage'), storageText(status)],
		[_('Held for others'), preloadText(status.preload || { state: 'off' })],
		[_('Watched'), _('%s from this router, %s from neighbours, %s from the ISP, %s from origins')
			.format(size(bytes.local), size(bytes.peer), size(bytes.isp), size(bytes.origin))],
		[_('Given'), size(status.uploaded) + quota],
		[_('Status page'), pageLink()],
	];
}

// E() reads a bare string as HTML, and the items of an array as text.
function statusTable(result) {
	return E('table', { class: 'table' }, statusRows(result).map(([label, value]) =>
		E('tr', { class: 'tr' }, [
			E('td', { class: 'td left', width: '33%' }, [label]),
			E('td', { class: 'td left' }, [value]),
		])));
}

function ask(command) {
	return fs.exec(AGENT, [command]).catch(error => ({ code: 1, stderr: error.message }));
}

function showDiagnosis() {
	return ask('doctor').then(result => ui.showModal(_('Diagnosis'), [
		E('pre', { style: 'white-space: pre-wrap' }, [result.stdout || result.stderr]),
		E('div', { class: 'right' }, [E('button', { class: 'btn', click: ui.hideModal }, [_('Close')])]),
	]));
}

function addSettings(map) {
	const section = map.section(form.NamedSection, 'main', 'agent', _('Settings'));

	let option = section.option(form.Flag, 'enabled', _('Run Hearth'));
	option.rmempty = false;

	option = section.option(form.DynamicList, 'isp', _('ISP address'), _('Your ISP gives you this.'));
	option.placeholder = '/dns/hearth.example.net/tcp/4401/p2p/12D3KooW…';
	option.validate = matching(ISP, _('Copy the whole address, up to the id after /p2p/.'));

	section.option(form.Flag, 'lan_https', _('Serve HTTPS'),
		_('For players in web pages: port 8443 on the LAN, with a name and a certificate from your ISP.'));

	option = section.option(form.Value, 'upload', _('Upload limit'),
		_('While you share, a neighbour who watches the same video learns that your address has it; your ISP sees all that you play through Hearth, whether you share or not.'));
	option.value('0', _('Do not share'));
	option.value('auto', _('Whatever the household leaves free'));
	for (const megabits of [1, 5, 20])
		option.value(`${megabits}mbit`, `${megabits} Mbit/s`);
	option.default = '0';
	option.rmempty = false;
	option.validate = matching(UPLOAD, _('Write it like 5mbit or 500 kbit/s.'));

	option = section.option(form.Value, 'quota', _('Monthly quota'), _('Sharing pauses once this much is uploaded.'));
	option.placeholder = _('none');
	option.validate = matching(SIZE, _('Write it like 200GiB.'));

	option = section.option(form.Value, 'data_dir', _('Storage folder'),
		_('On a USB disk. While no disk is mounted there, nothing is cached.'));
	option.rmempty = false;
	option.validate = matching(/^\/./, _('Write a full path, like /mnt/sda1/hearth.'));

	option = section.option(form.Value, 'cache_size', _('Storage limit'));
	option.placeholder = '1GiB';
	option.validate = matching(SIZE, _('Write it like 8GiB or 512M.'));

	option = section.option(form.Value, 'preload', _('Hold video for others'),
		_('In these hours your ISP may place video here that the neighbours will want. It needs sharing, and waits while you download.'));
	option.value('off', _('Never'));
	option.value('01:00-06:00', _('At night, 01:00-06:00'));
	option.value('always', _('At any time'));
	option.default = 'off';
	option.validate = matching(HOURS, _('Write it like 01:00-06:00.'));

	option = section.option(form.Value, 'preload_share', _('Room for others'), _('In percent of the storage limit.'));
	option.placeholder = '50';
	option.validate = matching(PERCENT, _('Write a whole number from 1 to 100.'));
}

return view.extend({
	load() {
		return uci.load('hearth').then(() => ask('status'));
	},

	render(firstStatus) {
		const live = E('div', {}, [statusTable(firstStatus)]);
		poll.add(() => ask('status').then(result => dom.content(live, [statusTable(result)])), 3);

		const map = new form.Map('hearth', _('Hearth'),
			_('Keeps the video that your household watches, and can share it with your neighbours.'));
		map.section(form.NamedSection, 'main', 'agent').render = () => E('div', { class: 'cbi-section' }, [
			E('style', {}, ['.cbi-dynlist .item { overflow-wrap: anywhere }']),
			E('h3', {}, [_('Status')]),
			live,
			E('button', { class: 'btn cbi-button', click: ui.createHandlerFn(this, showDiagnosis) }, [_('Diagnose')]),
		]);
		addSettings(map);
		return map.render();
	},
});
